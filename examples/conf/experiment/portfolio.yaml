# @package _global_
description: Merton's portfolio problem
problem:
  _target_: portfolio.Portfolio
  excess_return: 0.04
  volatility: 0.3
