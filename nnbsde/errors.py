"""The errors and warnings that nnbsde raises on purpose."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class NnbsdeError(Exception):
    """A failure whose message gives the cause and the fix; the command prints it alone."""

    def within(self, place: str) -> "NnbsdeError":
        """The same kind of error, with where it happened."""
        return type(self)(f"{place}: {self}")


class InputError(NnbsdeError, ValueError):
    """A problem, contract, setting or query that cannot be used as given."""


class FieldError(InputError):
    """A fault in one field of a contract. The `rest` of the message follows the field's name.

    `place` is where in a file to look, such as events[2].pay; by default, the field itself.
    """

    def __init__(self, field: str, rest: str, place: str | None = None) -> None:
        super().__init__(field, rest, place)
        self.field, self.rest, self.place = field, rest, place or field

    def __str__(self) -> str:
        return self.field + self.rest

    def within(self, place: str) -> NnbsdeError:
        return InputError(f"{place}: {self}")


class NumericalError(NnbsdeError, ArithmeticError):
    """NaN or infinity from a user's function, or a fit that diverged."""


class DivergenceError(NumericalError):
    """A fit ran away. All processes of a run raise it at the same step."""


class StorageError(NnbsdeError):
    """A file that cannot be read or written."""


class DamagedFileError(StorageError):
    """A stored file that was cut short, or written over."""


class ExtrapolationWarning(UserWarning):
    """A query lies far outside the states that training saw."""


class InputWarning(UserWarning):
    """An input was accepted, but it may not say what its author meant."""


class SolveWarning(UserWarning):
    """An answer comes from a solve that had warnings, one of which this repeats."""


_IS_MADE_AGAIN = ContextVar("is_made_again", default=False)


@contextlib.contextmanager
def already_warned() -> Iterator[None]:
    """For making a problem again from its own terms, whose author has had the warnings."""
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        stack.callback(_IS_MADE_AGAIN.reset, _IS_MADE_AGAIN.set(True))
        warnings.simplefilter("ignore", InputWarning)
        yield


def is_made_again() -> bool:
    """Such terms were once accepted, perhaps by a release with wider limits."""
    return _IS_MADE_AGAIN.get()
