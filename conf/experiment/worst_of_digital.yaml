# @package _global_
description: Digital on the worst of many assets
problem:
  kind: worst_of_digital
  n_assets: 5
  volatility: [0.15, 0.25]
  strike: 85
  correlation: 0
