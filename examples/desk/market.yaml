valuation_date: 2027-01-04
rate: {zero_rates: {6M: 2.8%, 2Y: 3%}}
assets:
  ACME: {spot: 100, dividend: 1%, volatility: [20%, 30%]}
  BOLT: {spot: 40, borrow: 0.5%, volatility: [25%, 45%]}
correlation: [0.2, 0.6]
