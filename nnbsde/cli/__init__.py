"""The command line. Hydra appears nowhere else."""
