"""How figures are written: with thousands separators, and only the digits that mean something."""

import math

_MOST_DECIMALS = 12


def decimals_for(*sizes: float, figures: int = 6) -> int:
    """Enough decimals for that many significant figures of the largest size."""
    largest = max(map(abs, sizes))
    if largest == 0:
        return 4
    return min(max(figures - 1 - math.floor(math.log10(largest)), 0), _MOST_DECIMALS)


def decimals_within(sizes: list[float], errors: list[float], least: int = 4, most: int = 6) -> int:
    """For two figures of the smallest error, but from `least` to `most` figures of the sizes."""
    fewest, finest = (decimals_for(*sizes, *errors, figures=n) for n in (least, most))
    known = decimals_for(min(errors), figures=2) if min(errors) > 0 else finest
    return min(max(known, fewest), finest)


def amount(value: float, decimals: int | None = None, figures: int = 4) -> str:
    """Without `decimals` it has that many significant `figures`, or more before the point."""
    if decimals is not None:
        return f"{value:z,.{decimals}f}"
    return f"{value:z,.0f}" if abs(value) >= 10 ** (figures - 1) else f"{value:z,.{figures}g}"
