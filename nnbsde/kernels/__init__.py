"""Fused CPU versions of the hottest tensor code. `calls.py` is all that other layers use."""
