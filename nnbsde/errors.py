"""The errors and warnings that nnbsde raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class NnbsdeError(Exception):
    """A failure whose message gives the cause and the fix; the command prints it alone."""


class InputError(NnbsdeError, ValueError):
    """A problem, contract, setting or query that cannot be used as given."""


class NumericalError(NnbsdeError, ArithmeticError):
    """NaN or infinity from a user's function, or a fit that diverged."""


class StorageError(NnbsdeError):
    """A file that cannot be read or written."""


class ExtrapolationWarning(UserWarning):
    """A query lies far outside the states that training saw."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the nearest match or else the choices."""
    choices = {choice.casefold(): choice for choice in known}
    nearest = get_close_matches(str(name).casefold(), choices, n=1, cutoff=0.6)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {choices[nearest[0]]!r}?"
    listed = list(choices.values())
    more = ", ..." if len(listed) > 20 else ""
    return f"unknown {kind} {name!r}; choose from {', '.join(listed[:20])}{more}"
