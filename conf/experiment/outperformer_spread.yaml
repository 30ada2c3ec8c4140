# @package _global_
description: Spread of two exchange options, correlation -0.5
problem:
  kind: contract
  maturity: 1
  assets:
    S1: {spot: 100, volatility: [0.1, 0.2]}
    S2: {spot: 100, volatility: [0.1, 0.2]}
  correlation: -0.5
  payoff: max(S2 - 0.9 * S1, 0) - max(S2 - 1.1 * S1, 0)
paper: {basis: ratio_sigmoid, sigmoid_height: 0.2}
