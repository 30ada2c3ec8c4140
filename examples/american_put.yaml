name: American put
maturity: 1
rate: 0.05
assets:
  ACME: {spot: 100, volatility: [0.15, 0.25]}
payoff: max(100 - ACME, 0)
exercise: american
