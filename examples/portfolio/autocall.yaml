# A worst-of autocallable. Each row of trades.csv gives it assets, starts, a maturity and a coupon.
maturity: 1Y
parameters: {coupon: 2, barrier: 65%}
events:
  - {dates: quarterly, when: min(each / start(each)) >= 75%, pay: coupon}
  - {dates: quarterly, when: min(each / start(each)) >= 100%, pay: 100, end: true}
payoff: 100 * if(min(each / start(each)) < barrier, min(each / start(each)), 1)
