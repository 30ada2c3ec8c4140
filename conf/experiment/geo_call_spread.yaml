# @package _global_
description: Call spread on the geometric mean of many assets
problem:
  kind: geo_call_spread
  n_assets: 5
  volatility: [0.1, 0.2]
  correlation: 0
