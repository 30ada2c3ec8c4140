"""A policy for a sum of problems that share their controls, with one value for each."""
