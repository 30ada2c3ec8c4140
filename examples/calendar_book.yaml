name: Calendar spread, as a book
rate: 0.05
assets:
  ACME: {spot: 90, volatility: [0.1, 0.4]}
book: calendar_book.csv
