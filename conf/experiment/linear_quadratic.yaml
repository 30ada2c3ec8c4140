# @package _global_
description: Linear-quadratic control of drift and volatility
problem:
  kind: linear_quadratic
  lambda_0: 20.0
  lambda_1: 200.0
  mu_0: 0.02
  mu_1: 0.5
  sigma_0: 0.2
  sigma_1: 0.1
  horizon: 2.0
# Marks within +-2: wider ones drive X to where the bound on the control binds.
paper: {basis: polynomial, n_paths: 1000000, n_steps: 52, mark_range: 0.2}
