"""Markets, contracts and hedging, built on top of the solver."""
