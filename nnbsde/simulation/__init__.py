"""Stage 2: the time grid, and the state X simulated under a random control I."""
