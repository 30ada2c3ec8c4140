# @package _global_
description: De Finetti's dividends until ruin
problem:
  kind: dividends
  surplus: 1.0
  income: 1.0
  noise: 1.0
  most_paid: 2.0 # a unit of time
  penalty: 2.0 # on ruin
  rate: 0.1 # of discount
  horizon: 5.0 # problem.horizon=inf for none
