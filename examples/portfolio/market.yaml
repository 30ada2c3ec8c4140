valuation_date: 2027-01-04
rate: 3%
assets:
  ACME: {spot: 100, volatility: [20%, 30%], dividend: 1%}
  BOLT: {spot: 40, volatility: [25%, 38%]}
  CRUX: {spot: 250, volatility: [16%, 24%], dividend: 2%}
correlation: [0.3, 0.6]
