"""Turns a contract's terms into a control problem: the market and the cash flows."""

# These register a contract's structure and its instruments, however the contract was imported.
from nnbsde.finance.model import contract_structure  # noqa: F401
from nnbsde.finance.model.options import instruments  # noqa: F401
