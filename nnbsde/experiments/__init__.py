"""The problems that `conf/experiment/` runs. The solver imports nothing from here."""
