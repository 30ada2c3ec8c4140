"""What a control problem is, and the check that it is well stated."""
