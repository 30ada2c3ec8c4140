"""The kernels. Each module restates the torch code that it names, for a block of paths."""
