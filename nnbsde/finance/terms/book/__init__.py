"""Reads a book of positions. `reader.py` is the way in."""
