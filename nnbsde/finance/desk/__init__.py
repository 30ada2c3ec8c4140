"""What a desk does with a contract or its solution: Greeks, backtests, netting and the grid."""
