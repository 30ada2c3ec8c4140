# A one-year digital, hedged with three listed calls. Without them it is quoted 3.07 to 6.40.
name: Digital, hedged with calls
maturity: 1
assets:
  ACME: {spot: 100, volatility: [10%, 20%]}
payoff: 10 * (ACME >= 100)
quotes:
  - {type: call, strike: 90, maturity: 1, bid: 11.97, ask: 12.07}
  - {type: call, strike: 100, maturity: 1, bid: 5.93, ask: 6.03}
  - {type: call, strike: 110, maturity: 1, bid: 2.45, ask: 2.55}
