# @package _global_
description: Quotes that are filled at random; try problem.n_assets=10
problem:
  kind: market_making
  n_assets: 1
  correlation: 0.5 # of each pair, in the cost of the inventories
  arrivals: 20.0 # fills a unit of time, at a depth of zero
  decay: 1.5 # of that rate, with the depth
  risk: 0.5 # times the inventories' variance, a unit of time
  final_risk: 0.1
  limit: 5 # of each inventory, either way
  horizon: 1.0
