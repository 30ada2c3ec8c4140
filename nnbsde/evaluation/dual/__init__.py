"""The bound from the other side: what a controller who sees the future earns, less a charge."""
