"""Turns a contract's terms into a control problem: the market and the cash flows."""

# These register a contract's structure, grid and instruments, however it was imported.
from nnbsde.finance.model import contract_structure, grid_value  # noqa: F401
from nnbsde.finance.model.options import instruments  # noqa: F401
