"""A run's figures as tables, for the terminal and for one self-contained HTML page."""
