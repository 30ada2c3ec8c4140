# The autocallable of worst_of_autocallable.yaml, hedged with puts on each name.
name: Worst-of autocallable, hedged with puts
valuation_date: 2027-01-04
maturity: 2028-07-04
rate: 3%
assets:
  ACME: {spot: 100, volatility: [18%, 28%], dividend: 1%}
  BOLT: {spot: 64, volatility: [22%, 34%]}
  CRUX: {spot: 250, volatility: [15%, 25%], dividend: 2%}
correlation: 0.5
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
quotes: worst_of_quotes.csv          # made-up quotes, in implied volatilities
