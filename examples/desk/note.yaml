name: ACME autocallable note
market: market.yaml
assets: [ACME]
start: {ACME: 100}
maturity: 2028-01-04
parameters: {coupon: 2}
events:
  - {dates: quarterly, when: ACME >= 75% * start(ACME), pay: coupon}
  - {dates: quarterly to 2027-10-04, when: ACME >= start(ACME), pay: 100, end: true}
payoff: if(ACME < 70% * start(ACME), 100 * ACME / start(ACME), 100)
