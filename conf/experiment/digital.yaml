# @package _global_
description: Digital call, uncertain volatility
problem:
  kind: contract
  maturity: 1
  assets:
    S: {spot: 100, volatility: [0.1, 0.2]}
  payoff: 100 * (S >= 100)
paper: {basis: spot_sigmoid, sigmoid_height: 100}
