"""Reads a portfolio, and adds its trades up to one script."""
