"""Time grids, paths under any policy, means over one step, and the training paths."""
