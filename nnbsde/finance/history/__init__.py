"""Bands of volatility and correlation, estimated from a price history."""
