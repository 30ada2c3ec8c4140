# @package _global_
description: Call spread on a long-short product of many assets
problem:
  kind: long_short_spread
  n_assets: 10
  volatility: [0.1, 0.2]
  correlation: 0
