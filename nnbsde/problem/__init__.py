"""Stage 1: what a control problem is, and the check that it is well stated."""
