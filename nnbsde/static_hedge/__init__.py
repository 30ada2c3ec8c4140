"""Instruments that are bought once, today, to lessen what the control can do."""
