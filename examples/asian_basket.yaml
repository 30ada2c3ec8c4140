# Dates, percentages, dividends, volatility by period and correlation pair by pair.
name: Capped Asian call on a basket
valuation_date: 2027-01-04
maturity: 2028-01-04
rate: 3%
assets:
  ACME: {spot: 90, volatility: [15%, 30%], dividend: 2%}
  BOLT:
    spot: 80
    volatility:
      - {until: 2027-07-05, volatility: [20%, 25%]}
      - {volatility: [15%, 35%]}
correlation:
  ACME, BOLT: [0.1, 0.6]
fixings: [2027-04-05, 2027-07-05, 2027-10-04, 2028-01-04]
payoff: min(max(running_average((ACME + BOLT) / 2) - 85, 0), 10)
