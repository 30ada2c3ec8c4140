# @package _global_
description: Linear-quadratic-Gaussian control in 100 dimensions
problem:
  kind: lqg
  dim: 100
  strength: 10.0 # lambda
