"""The limit on all that a contract remembers, which one that was stored need not keep to."""

from nnbsde.errors import FieldError, is_made_again

MOST_VARIABLES = 20  # each adds a dimension


def require_few_variables(count: int, field: str) -> None:
    if count > MOST_VARIABLES and not is_made_again():
        raise FieldError(
            field,
            f": the contract must remember more than the limit of {MOST_VARIABLES} things, where "
            "each variable, touched(...) and running statistic is one. Join some, as in "
            "touched(A < 70 or B < 70) or running_average(mean(each))",
        )
