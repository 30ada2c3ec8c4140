"""Time against error, beside the methods that a user would pick instead."""
