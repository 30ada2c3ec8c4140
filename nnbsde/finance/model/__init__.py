"""Turns a contract's terms into a control problem: the market and the cash flows."""
