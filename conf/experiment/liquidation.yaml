# @package _global_
description: Almgren and Chriss's sale of a million shares in five days
problem:
  kind: liquidation
  shares: 1000000.0
  impact: 2.5e-6 # the fall in price for each share sold a day
  risk_aversion: 1.0e-6
  volatility: 0.95 # of the price, in money for the root of a day
  penalty: 2.5e-5 # times the square of what is left
  horizon: 5.0 # days
