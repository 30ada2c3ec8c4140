# A put that pays only if the share has touched 75 at some moment.
name: Down-and-in put
maturity: 1
rate: 3%
assets:
  ACME: {spot: 100, volatility: [15%, 30%]}
payoff: max(100 - ACME, 0)
knock_in: {asset: ACME, below: 75}   # add `watch: 12` to look only once a month
