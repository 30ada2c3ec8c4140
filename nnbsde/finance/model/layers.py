"""The values that a contract's variables can take together. The grid has a *layer* for each."""

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms.script.script import Running, Script

MOST_LAYERS = (
    256  # enough for a count of coupons over 20 years of months, and far below an average's
)
_MOST_BESIDE_A_STATISTIC = 8
_DIGITS = 10  # values that agree to these decimals are one, so that sums in any order meet


class Layers:
    """`values` is (layers, variables), and its first row is today's."""

    def __init__(self, contract: Contract, spots: Tensor) -> None:
        """`spots` (m,) are those at which events will be run."""
        self.values = spots.new_tensor([contract.initial_state[1:]]).round(decimals=_DIGITS)
        script = terms_of(contract).script
        touches, running = script.touches, [each.coordinate - 1 for each in script.running]
        _require_apart(script)
        if any(t.terms.script.knock_outs or not t.is_netted for t in terms_of(contract).trades):
            raise InputError(
                "in a portfolio, the finite-difference solver takes only netted trades with no "
                "continuous knock-out"
            )
        for t in contract.event_times if self.values.numel() else ():
            self._add_touched([index for index, _ in touches])
            state, _, alive = contract.event(t, self.states(spots))
            state = state.clone()
            state[:, 1:][:, running] = self.values[0, running]
            self._add(state[alive > 0, 1:])
        self._add_touched([index for index, _ in touches])

    def __len__(self) -> int:
        return len(self.values)

    def spread_over(self, statistic: Running, values: Tensor) -> None:
        """Repeats all layers for each of the statistic's `values` (m,), after today's."""
        count, index = len(self), statistic.coordinate - 1
        if count > _MOST_BESIDE_A_STATISTIC:
            raise InputError(
                "beside a continuous statistic, the finite-difference solver takes variables with "
                f"at most {_MOST_BESIDE_A_STATISTIC} values in all"
            )
        values = torch.cat([self.values[:1, index], values])
        self.values = self.values.repeat(len(values), 1)
        self.values[:, index] = values.repeat_interleave(count)

    def states(self, spots: Tensor) -> Tensor:
        """Each of `spots` (m,) in each layer, (layers * m, 1 + variables)."""
        held = self.values.repeat_interleave(len(spots), 0)
        return torch.cat([spots.repeat(len(self))[:, None], held], 1)

    def of(self, states: Tensor) -> Tensor:
        """The layer (n,) nearest to each state. One that is in none cannot occur."""
        if len(self) == 1:
            return torch.zeros(len(states), dtype=torch.long)
        held, exactly = states[:, 1:].to(self.values), "donot_use_mm_for_euclid_dist"
        parts = (torch.cdist(rows, self.values, compute_mode=exactly) for rows in held.split(4096))
        return torch.cat([distances.argmin(1) for distances in parts])

    def _add_touched(self, flags: list[int]) -> None:
        for index in flags:
            self._add(self.values.index_fill(1, torch.tensor([index - 1]), 1))

    def _add(self, values: Tensor) -> None:
        distinct = values.round(decimals=_DIGITS).unique(dim=0)
        if len(distinct) <= MOST_LAYERS:
            distinct = distinct[~(distinct[:, None] == self.values).all(2).any(1)]
        self.values = torch.cat([self.values, distinct])
        if len(self) > MOST_LAYERS:
            raise InputError(
                f"the finite-difference solver takes variables with at most {MOST_LAYERS} values "
                "in all, such as counts and flags, and no fixings on dates"
            )


def _require_apart(script: Script) -> None:
    """A statistic's values are then a dimension of their own."""
    own = {each.coordinate for each in script.running}
    setting = (event for event in script.events if event.sets.keys() - own)
    read = (f.coordinates for event in setting for f in (event.when, *event.sets.values()) if f)
    if len(own) > 1 or any(own & coordinates for coordinates in read):
        raise InputError(
            "the finite-difference solver takes one continuous statistic, which sets no variable"
        )
