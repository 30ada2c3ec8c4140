# A call spread across a cash dividend, with forward rates by period.
name: Call spread with a cash dividend
maturity: 1
rate: [{until: 6M, rate: 2%}, {rate: 4%}]
assets:
  ACME:
    spot: 100
    volatility: [15%, 30%]
    cash_dividends: [{date: 6M, amount: 3}]
payoff: max(ACME - 90, 0) - max(ACME - 110, 0)
