# Each month, buy euros at the strike: one million if that gains, and two million if it loses.
# The trade ends once the gains add up to 0.10 a euro, and the last gain is cut to that target.
name: Target redemption forward
valuation_date: 2027-01-15
maturity: 2028-01-15
rate: 4%
assets:
  EURUSD: {spot: 1.10, volatility: [6%, 11%], dividend: 2.5%}  # the yield is the euro's rate
variables:
  gained: 0
events:
  - dates: monthly
    pay: 1e6 * if(EURUSD >= 1.07, min(EURUSD - 1.07, 0.10 - gained), 2 * (EURUSD - 1.07))
    set:
      gained: gained + max(EURUSD - 1.07, 0)
  - dates: monthly               # this one sees `gained` as the event above left it
    when: gained >= 0.10
    end: true
