"""A contract together with the quoted options that are held against it."""
