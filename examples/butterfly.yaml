name: Butterfly 90/100/110
maturity: 0.25
rate: 0.1
assets:
  ACME: {spot: 100, volatility: [0.15, 0.25]}
payoff: max(ACME - 90, 0) - 2 * max(ACME - 100, 0) + max(ACME - 110, 0)
