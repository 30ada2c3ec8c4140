name: up-and-out call, watched daily
maturity: 1
rate: 0.05
assets:
  ACME: {spot: 100, volatility: [0.17, 0.23]}
payoff: max(ACME - 100, 0)
knock_out: {asset: ACME, above: 120, watch: 252}
