"""The learned policy, the forward pass that prices it on fresh paths, and the result."""
