name: five notes and their puts
market: market.yaml
trades: {file: trades.csv, contract: autocall.yaml}
book:
  - {asset: ACME, type: put, strike: 75, maturity: 2027-12-17, quantity: 2}
