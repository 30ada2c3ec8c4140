# @package _global_
description: Merton's consumption and investment, with unbounded controls
problem:
  kind: consumption
  wealth: 1.0
  rate: 0.02
  premium: 0.05
  volatility: 0.2
  impatience: 0.04
  risk_aversion: 3.0 # 1 is the logarithm
  horizon: 10.0
