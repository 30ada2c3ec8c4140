"""Time grids, and the training paths of the state under a random control."""
