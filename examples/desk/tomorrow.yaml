valuation_date: 2027-01-05
rate: {zero_rates: {6M: 2.9%, 2Y: 3.1%}}
assets:
  ACME: {spot: 97, dividend: 1%, volatility: [21%, 31%]}
  BOLT: {spot: 41, borrow: 0.5%, volatility: [25%, 45%]}
correlation: [0.2, 0.6]
