"""Deals a trade at its price, and hedges it along a price history."""
