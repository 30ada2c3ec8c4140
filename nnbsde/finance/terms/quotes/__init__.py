"""Options that can be traded today: how they are read, and whether the bands can explain them."""
