"""A policy as one module that needs only torch."""
