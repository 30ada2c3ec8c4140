"""A market's implied volatilities, and the local volatility that is fitted to them."""
