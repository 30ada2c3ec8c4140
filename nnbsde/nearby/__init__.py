"""A kept policy on nearby problems: marks, sensitivities and the price against a parameter."""
