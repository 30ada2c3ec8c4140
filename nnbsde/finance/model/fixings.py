"""Path dependence: running statistics, carried as extra state and updated on fixing dates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.finance.model.formula import formula_values
from nnbsde.finance.terms.formula import Formula


class Fixings:
    """The statistics that a payoff uses. Each takes one coordinate after the spots; realised
    variance takes a second, for the previous fixing."""

    def __init__(
        self, statistics: Sequence[tuple[str, Formula]], dates: Sequence[float], spots: list[float]
    ) -> None:
        self._statistics, self._n_assets = statistics, len(spots)
        self.dates = list(dates)
        self._counts = {t: count for count, t in enumerate(dates, 1)}
        self.initial: list[float] = []
        self.names: list[str] = []
        self.positive: list[bool] = []
        self._columns: list[int] = []
        for number, (kind, observed) in enumerate(statistics, 1):
            level = float(formula_values(observed, torch.tensor([spots], dtype=torch.float64)))
            label = f"_{number}" if len(statistics) > 1 else ""
            self._columns.append(len(spots) + len(self.initial))
            if kind == "realised_variance":
                self._add(kind + label, 0.0, False)
                self._add("last_fixing" + label, level, observed.is_asset)
            else:
                self._add(kind + label, level, observed.is_asset)

    def _add(self, name: str, initial: float, positive: bool) -> None:
        self.names.append(name)
        self.initial.append(initial)
        self.positive.append(positive)

    def coordinates(self, statistic: int) -> range:
        """Where the state holds that statistic."""
        ends = [*self._columns, self._n_assets + len(self.initial)]
        return range(*ends[statistic : statistic + 2])

    def read(self, x: Tensor) -> list[Tensor]:
        """Each statistic's current values (n,)."""
        return [x[:, column] for column in self._columns]

    def update(self, t: float, x: Tensor) -> Tensor:
        """The states (n, d) after the fixing at `t`, if there is one."""
        if t not in self._counts:
            return x
        spots, count, columns = x[:, : self._n_assets], self._counts[t], []
        for (kind, observed), column in zip(self._statistics, self._columns, strict=True):
            level, so_far = formula_values(observed, spots), x[:, column]
            if kind == "realised_variance":
                squared_return = (level / x[:, column + 1]).log().square()
                columns += [so_far + squared_return / self.dates[-1], level]
            elif kind == "running_average" or count == 1:
                columns.append(torch.lerp(so_far, level, 1 / count))
            else:
                extreme = torch.maximum if kind == "running_max" else torch.minimum
                columns.append(extreme(so_far, level))
        return torch.cat([spots, torch.stack(columns, 1)], 1)
