# @package _global_
description: 90/110 call spread with jumps, uncertain volatility and intensity
problem:
  kind: jump_call_spread
  volatility: [0.1, 0.2]
  intensity: [0.2, 1.0] # jumps a year
  jump_mean: -0.1 # of the spot's logarithm
  jump_deviation: 0.1
  n_dates: 32 # on which the volatility and the intensity are chosen; null is at any time
