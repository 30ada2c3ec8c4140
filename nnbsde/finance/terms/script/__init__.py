"""Turns every term that pays, remembers or ends something into one script of events."""
