# A two-year Phoenix autocallable with a notional of 100, observed each quarter.
name: Phoenix autocallable
maturity: 2
rate: 3%
assets:
  ACME: {spot: 100, volatility: [15%, 30%], dividend: 1%}
variables:
  missed: 0                      # coupons that are owed; a trade under way gives today's count
events:                          # on each date these run from top to bottom
  - dates: quarterly             # the coupon, with any that were missed
    when: ACME >= 80
    pay: 2 * (missed + 1)
  - dates: quarterly
    set:
      missed: if(ACME >= 80, 0, missed + 1)
  - dates: quarterly to 21M      # the autocall: the notional comes back, and nothing more is paid
    when: ACME >= 100
    pay: 100
    end: true
payoff: if(ACME < 70, ACME, 100) # if it is never called
