"""Stage 6: the forward Longstaff-Schwartz pass, which prices a policy on fresh paths."""
