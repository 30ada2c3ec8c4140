# @package _global_
description: Exchange option, correlation -0.5
problem:
  kind: contract
  maturity: 1
  assets:
    S1: {spot: 100, volatility: [0.1, 0.2]}
    S2: {spot: 100, volatility: [0.1, 0.2]}
  correlation: -0.5
  payoff: max(S1 - S2, 0)
# The paper does not give the law of I. A linear basis needs one that X cannot predict.
paper: {basis: outperformer, jump_intensity: 1000, corner_share: 1}
