"""A network on (x, a), which learns what a control does by running the transition."""
