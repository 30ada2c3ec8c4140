# @package _global_
description: Different borrowing and lending rates; a driver in Y and Z
problem:
  kind: different_rates
  lending_rate: 0.01
  borrowing_rate: 0.06
paper: {basis: hats, n_paths: 1000000, n_steps: 32}
