name: Call spread 90/100
maturity: 0.5
rate: 0.05
assets:
  ACME: {spot: 90, volatility: [0.1, 0.4]}
payoff: max(ACME - 90, 0) - max(ACME - 100, 0)
