"""Finite differences on one asset. Like the terms, it imports no torch."""
