name: Call spreads with their delta hedge, from a broker's export
valuation_date: 2026-12-18
rate: 4%
assets:
  ACME: {spot: 92, volatility: [20%, 35%]}
book: broker_export.csv
