# An 18-month autocallable on the worst of three shares, with a notional of 100. Each volatility
# lies within 3 points of the local volatility of a made-up surface, and each correlation in a band.
name: Worst-of autocallable on three surfaces
valuation_date: 2027-01-04
maturity: 2028-07-04
rate: 3%
assets:
  ACME: {spot: 100, dividend: 1%, volatility: {surface: surfaces/acme.csv, band: 3%}}
  BOLT: {spot: 64, volatility: {surface: surfaces/bolt.csv, band: 3%}}
  CRUX: {spot: 250, dividend: 2%, volatility: {surface: surfaces/crux.csv, band: 3%}}
correlation: [0.4, 0.6]
events:
  - dates: quarterly from 2027-04-04 to 2028-07-04, modified following
    when: min(each / start(each)) >= 75%
    pay: 2.5
  - dates: quarterly from 2027-07-04 to 2028-04-04, modified following
    when: min(each / start(each)) >= 100%
    pay: 100
    end: true
# The notional follows the worst share down if any share ever touched 60% of its start.
payoff: 100 * if(touched(each <= 60% * start(each)), min(min(each / start(each)), 1), 1)
