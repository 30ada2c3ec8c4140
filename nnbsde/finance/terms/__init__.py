"""Turns a contract's text into checked plain data. Nothing here imports torch."""
