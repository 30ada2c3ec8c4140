"""What a solver is given, and how independent jobs and the parts of a sum are run."""
