"""A problem that is a sum of separate ones, put together again as one policy and one result."""
