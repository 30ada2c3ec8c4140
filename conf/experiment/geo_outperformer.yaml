# @package _global_
description: One asset against the others, every correlation uncertain
problem:
  kind: geo_outperformer
  n_assets: 3
  volatility: [0.1, 0.2]
  correlation: [-0.5, 0.5]
