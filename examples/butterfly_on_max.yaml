name: Butterfly 34/40/46 on the better of two assets
maturity: 0.25
rate: 0.05
assets:
  ACME: {spot: 40, volatility: [0.3, 0.5]}
  BOLT: {spot: 40, volatility: [0.3, 0.5]}
correlation: [0.3, 0.5]
payoff: max(6 - abs(max(ACME, BOLT) - 40), 0)
