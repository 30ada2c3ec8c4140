"""Each takes a solver and is one itself, and makes one answer from several solves."""
