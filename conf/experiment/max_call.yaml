# @package _global_
description: Call on the best of many assets
problem:
  kind: max_call
  n_assets: 10
  volatility: [0.15, 0.25]
  strike: 100
  correlation: 0
