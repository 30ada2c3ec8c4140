# An issuer-callable barrier reverse convertible on the worst of three shares, quanto in euros.
# The exchanges' holidays need an extra: pip install 'nnbsde[calendars]'.
name: 10% callable worst-of note, quanto EUR
notional: 1000000                # so every amount below is in percent of this
currency: EUR
valuation_date: 2027-01-15
maturity: 2028-01-14             # the final fixing
calendar: [XNYS, XSWX, XETR]     # a trading day is one on which all three are open
payment_lag: 5                   # business days from an observation to its payment
rate: 2.5%
assets:
  ACME:                          # in dollars
    spot: 180
    volatility: [22%, 30%]
    dividend: 0.6%
    quanto: {rate: 4%, volatility: 8%, correlation: [-0.3, 0.1]}
  BOLT:                          # in francs
    spot: 92
    volatility: [16%, 23%]
    cash_dividends: [{date: 2027-04-20, amount: 3%}]
    quanto: {rate: 0.5%, volatility: 6%, correlation: -0.2}
  CRUX: {spot: 64, volatility: [20%, 28%], dividend: 2.5%}
correlation: 0.45
variables:
  breached: 0
events:
  - dates: daily                 # the barrier is checked at each close
    when: min(each / start(each)) <= 65%
    set: {breached: 1}
  - dates: [2027-04-15, 2027-07-15, 2027-10-15, 2028-01-14]
    pay: 2.5
callable:
  dates: quarterly from 2027-04-15 to 2027-10-15
  pay: 100
payoff: 100 * if(breached, min(min(each / start(each)), 1), 1)
