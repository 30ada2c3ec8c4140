# @package _global_
description: 90/110 call spread, uncertain volatility
problem:
  kind: contract
  maturity: 1
  assets:
    S: {spot: 100, volatility: [0.1, 0.2]}
  payoff: max(S - 90, 0) - max(S - 110, 0)
paper: {basis: spot_sigmoid, sigmoid_height: 20}
