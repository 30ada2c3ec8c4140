"""The names that a contract's formulas may use, and the memory that their functions ask for."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.fields import folded
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.formula.program import Formula
from nnbsde.finance.terms.reading import Parameter, Reading

STATISTICS = ("running_average", "running_max", "running_min", "realised_variance")


class Statistic(NamedTuple):
    kind: str
    observed: Formula  # of the spots
    coordinate: int  # realised variance also takes the next one, for the previous fixing


class Touch(NamedTuple):
    """A coordinate that turns from 0 to 1 for good, the moment that any of `levels` is reached."""

    coordinate: int
    levels: tuple[Level, ...]


@dataclass
class Scope:
    """The state is the spots, the user's own `variables`, and then whatever formulas ask for."""

    assets: Sequence[Asset]
    variables: Sequence[str] = ()
    reading: Reading = field(default_factory=partial(Reading, None))  # with the parameters
    tenor: float = math.inf  # from the trade date to maturity
    statistics: list[Statistic] = field(default_factory=list)
    touches: list[Touch] = field(default_factory=list)
    uses_of_start: dict[int, str] = field(default_factory=dict)  # by asset, the first field

    def __post_init__(self) -> None:
        self.names = [*(asset.name for asset in self.assets), *self.variables]
        self.coordinates = {folded(name): index for index, name in enumerate(self.names)}
        self.size = len(self.names)

    @property
    def n_remembered(self) -> int:
        return len(self.variables) + len(self.statistics) + len(self.touches)

    @contextmanager
    def naming(self, numbers: Sequence[Parameter]) -> Iterator[list[Parameter]]:
        """Formulas may meanwhile use these too. It gives the list of all that they do use."""
        outer, own = self.reading, {folded(each.name): each for each in numbers}
        self.reading = replace(outer, parameters={**outer.parameters, **own}, used_parameters=[])
        yield (used := self.reading.used_parameters)
        outer.used_parameters.extend(each for each in used if each not in numbers)
        self.reading = outer

    def new_coordinate(self) -> int:
        self.size += 1
        return self.size - 1

    def statistic(self, kind: str, observed: Formula) -> int:
        """Its coordinate, which is shared by all formulas that use it."""
        for known in self.statistics:
            if (known.kind, known.observed) == (kind, observed):
                return known.coordinate
        self.statistics.append(Statistic(kind, observed, self.new_coordinate()))
        self.size += kind == "realised_variance"
        return self.statistics[-1].coordinate

    def touch(self, levels: Sequence[Level]) -> int:
        for known in self.touches:
            if set(known.levels) == set(levels):
                return known.coordinate
        self.touches.append(Touch(self.new_coordinate(), tuple(dict.fromkeys(levels))))
        return self.touches[-1].coordinate
