# @package _global_
description: Call spread on S1 - S2, uncertain correlation alone
side: both
problem:
  kind: contract
  maturity: 0.25
  assets:
    S1: {spot: 50, volatility: 0.4}
    S2: {spot: 50, volatility: 0.3}
  correlation: [-0.8, 0.8]
  payoff: max(S1 - S2 + 5, 0) - max(S1 - S2 - 5, 0)
paper: {basis: correlation_sigmoid, sigmoid_height: 10, n_paths: 1000000, n_steps: 26}
