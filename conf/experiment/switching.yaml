# @package _global_
description: A power plant that is switched on and off at a cost
problem:
  kind: switching
  price: 10.0 # today's, to which it reverts
  reversion: 2.0
  noise: 4.0
  fuel: 10.0 # the cost of running, a unit of time
  cost: 0.3 # of each switch
  horizon: 2.0
