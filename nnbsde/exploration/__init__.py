"""Finds where the best policy goes, so that the fit is spent on states that matter."""
