"""Turns a contract's terms into a control problem: the market and the cash flows."""

# Registers a contract's quotes as its instruments, however the contract was imported.
from nnbsde.finance.model.options import instruments  # noqa: F401
