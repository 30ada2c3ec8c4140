# Wilmott's cliquet: five yearly returns, each kept between 0 and 8%. Their sum is paid, but at least 16%.
name: Cliquet
maturity: 5
rate: 3%
assets:
  ACME: {spot: 100, volatility: [22%, 27%]}
variables:
  last: ACME                     # the spot at the latest reset
  total: 0                       # the returns that are locked in
events:
  - dates: yearly
    set:                         # both formulas see the values from before this event
      total: total + min(max(ACME / last - 1, 0), 8%)
      last: ACME
payoff: max(total, 16%)
