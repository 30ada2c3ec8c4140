"""Formulas: how they are parsed, checked, taken apart and evaluated."""
