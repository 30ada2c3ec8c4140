"""Random problems whose true values come from methods that share no code with nnbsde."""
