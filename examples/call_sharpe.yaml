name: Call Sharpe
maturity: 1
assets:
  ACME: {spot: 100, volatility: [0.1, 0.2]}
fixings: 12
payoff: max(ACME - 100, 0) / sqrt(realised_variance(ACME))
