"""The limit on all that a contract remembers, which one that was stored need not keep to."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from nnbsde.errors import FieldError

MOST_VARIABLES = 20  # each adds a dimension
_IS_STORED = ContextVar("is_stored", default=False)


@contextlib.contextmanager
def as_stored() -> Iterator[None]:
    """For a contract that was solved, perhaps by a release that counted only `variables`."""
    token = _IS_STORED.set(True)
    try:
        yield
    finally:
        _IS_STORED.reset(token)


def require_few_variables(count: int, field: str) -> None:
    if count > MOST_VARIABLES and not _IS_STORED.get():
        raise FieldError(
            field,
            f": the contract must remember more than the limit of {MOST_VARIABLES} things, where "
            "each variable, touched(...) and running statistic is one. Join some, as in "
            "touched(A < 70 or B < 70) or running_average(mean(each))",
        )
