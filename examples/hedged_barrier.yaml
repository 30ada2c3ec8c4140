# An up-and-out call, hedged with four listed calls. The barrier does not cancel them.
name: Up-and-out call, hedged with calls
maturity: 1
rate: 5%
assets:
  ACME: {spot: 100, volatility: [17%, 23%]}
payoff: max(ACME - 100, 0)
knock_out: {above: 120}
quotes:
  - {type: call, strike: 100, maturity: 1, bid: 10.43, ask: 10.47}
  - {type: call, strike: 110, maturity: 1, bid: 6.02, ask: 6.06}
  - {type: call, strike: 120, maturity: 1, bid: 3.23, ask: 3.27}
  - {type: call, strike: 130, maturity: 1, bid: 1.62, ask: 1.66}
