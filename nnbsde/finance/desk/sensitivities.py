"""A price's slope in each input. Each is a difference on common noise, with the policy kept."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.marking import moved_to, require_movable, trained_for
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.walk import POINT, contract_in
from nnbsde.finance.terms.formula.levels import watched_after
from nnbsde.finance.terms.groups import asset_groups
from nnbsde.finance.terms.market import MarketData, with_parameter
from nnbsde.finance.terms.reading import Parameter
from nnbsde.finance.terms.summary import short_time
from nnbsde.finance.terms.surface.shifts import key_expiries, shifted_at
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.nearby.common_noise import CommonNoise, Variant
from nnbsde.nearby.moved_policy import moved_policy
from nnbsde.problem.check import start_states
from nnbsde.runtime.settings import count
from nnbsde.runtime.tensors import CANCELLATION, plain_tensors
from nnbsde.simulation.estimate import STANDARD_ERRORS, TRIAL_PATHS
from nnbsde.simulation.grid import kink_times
from nnbsde.solution import Solution, record_of, repeat_warnings
from nnbsde.storage.solution_file import SolutionRecord

_MOST_PAIRED = 10  # assets; more would have over 45 pairs, each with four passes
_PATHS = 16384
_SUBSTEPS = 2  # with one, a slope beside a barrier was 6% off
_MOST_LOSS = 0.03  # of a parameter's effect, that keeping the policy may cost
# Each input moves this far both ways. A smaller move is noisier, and a larger one feels curvature.
_VOLATILITY, _SURFACE, _CORRELATION, _CASH = 0.01, 0.005, 0.05, 0.2
_DRIFT, _RATES = 0.1, (0.001, 0.02)  # a rate moves the forward by so many deviations, within these
_SPOT, _SHORT = 0.5, 0.5  # standard deviations until the next event; a delta adds a shorter move
_PARAMETER, _MOST_PARAMETER = 0.15, 0.05  # of itself: likewise until maturity, up to this share


class Sensitivity(NamedTuple):
    """The change in price, with its standard error, for a rise in the input `kind` `of` those.

    "delta" and "gamma" are per unit of the spots, and "parameter" per unit of itself. All others,
    and a parameter in percent, are per point, 0.01.
    """

    kind: str
    of: tuple[str, ...]
    value: float
    stderr: float


@plain_tensors
def sensitivities(
    solution: Solution, *, n_paths: int | None = None, seed: int = 1
) -> list[Sensitivity]:
    """To the spots and their pairs, the volatilities or each surface's expiries, the correlations,
    the rate, the dividends, a quanto's terms and the parameters. Options are held as dealt.

    By default there are 16,384 paths, and fewer with over three assets.
    """
    require_movable(solution, "a sensitivity")
    record = record_of(solution)
    repeat_warnings(solution, stacklevel=3)
    workers = record.workers(count(seed, "seed", 0))
    if n_paths is None:  # both a pass's cost and the number of passes grow with the assets
        n_paths = max(round(_PATHS * min(3 / contract_of(solution).n_assets, 1) ** 2), TRIAL_PATHS)
    noise = CommonNoise(record.settings, count(n_paths, "n_paths", 16), workers, _SUBSTEPS)
    bumps = _Bumps(record, noise)
    return [*bumps.of_spots(), *filter(None, bumps.of_others())]


class _Bumps:
    def __init__(self, record: SolutionRecord, noise: CommonNoise) -> None:
        self._record, self._policy, self._noise = record, record.policy, noise
        self._contract = contract = contract_in(record.policy)
        self._terms = terms_of(contract)
        self._market, self._names = MarketData.of(self._terms), contract.state_names
        self._deviation = min(a.variance(0, contract.horizon, 1) for a in contract.assets) ** 0.5
        is_split = isinstance(record.policy, GroupedPolicy)
        is_split &= all(trade.is_netted for trade in self._terms.trades)  # others cut across groups
        self._groups = asset_groups(self._terms) if is_split else [list(range(contract.n_assets))]

    def of_spots(self) -> Iterator[Sensitivity]:
        """The trade's levels and variables stay, and so does a local volatility."""
        contract, found = self._contract, []
        start = start_states(contract, 1, self._noise.workers)[0]

        def totals(group: list[int], moves: dict[int, float]) -> Tensor:
            x = start.clone()
            x[list(moves)] += x.new_tensor(list(moves.values()))
            return self._noise.totals([Variant(self._policy, x)], group)[0]

        for group in self._groups:
            here, bends = totals(group, {}), {}
            sizes = {i: self._spot_move(i) for i in group}
            for i, size in sizes.items():
                name, moves = (self._names[i],), (size, -size, _SHORT * size, -_SHORT * size)
                up, down, *short = (totals(group, {i: move}) for move in moves)
                far, near = (up - down) / (2 * size), (short[0] - short[1]) / (2 * _SHORT * size)
                # Richardson's rule: a delta may be small beside the curvature that it feels.
                yield self._mean("delta", name, (near - _SHORT**2 * far) / (1 - _SHORT**2))
                bends[i] = up + down - 2 * here
                found.append(self._mean("gamma", name, bends[i] / size**2))
            for i, j in self._pairs(group):
                both = sum(totals(group, {i: way * sizes[i], j: way * sizes[j]}) for way in (1, -1))
                cross = (both - 2 * here - bends[i] - bends[j]) / (2 * sizes[i] * sizes[j])
                found.append(self._mean("gamma", (self._names[i], self._names[j]), cross))
        yield from found

    def of_others(self) -> Iterator[Sensitivity | None]:
        market, assets = self._market, [i for group in self._groups for i in group]
        for i in assets:
            yield from self._of_volatility(i)
        for group in self._groups:
            pairs = [[pair] for pair in self._pairs(group)] or [list(combinations(group, 2))]
            for moved in filter(None, pairs):
                of = tuple(self._names[i] for i in moved[0]) if len(moved) == 1 else ()
                shifted = partial(market.with_correlation_shift, pairs=moved)
                yield self._in_market("correlation", of, shifted, _CORRELATION, group)
        step = min(max(_DRIFT * self._deviation / self._terms.maturity, _RATES[0]), _RATES[1])
        yield self._in_market("rate", (), market.with_rate_shift, step, None)
        for i in assets:
            name = (self._names[i],)
            yield self._in_market("dividend", name, partial(market.with_yield_shift, i), step, [i])
            if market.assets[i].dividend_dates:
                scaled = partial(market.with_cash_dividends_scaled, i)
                yield self._in_market("cash dividends", name, scaled, _CASH, [i])
            moves = {"rate": step, "volatility": _VOLATILITY, "correlation": _CORRELATION}
            for key, size in moves.items() if market.assets[i].quanto else ():
                quanto = partial(market.with_quanto_shift, i, key)
                yield self._in_market(f"quanto {key}", name, quanto, size, [i])
        yield from map(self._of_parameter, self._terms.parameters)

    def _of_volatility(self, i: int) -> Iterator[Sensitivity | None]:
        market, name = self._market, self._names[i]
        if not (asset := market.assets[i]).surface:
            shifted = partial(market.with_volatility_shift, i)
            yield self._in_market("volatility", (name,), shifted, _VOLATILITY, [i])
            return
        expiries = key_expiries(asset.surface, self._terms.last_date)

        def at_expiry(expiry: float, size: float) -> MarketData:
            shifts = {each: size * (each == expiry) for each in expiries}
            return market.with_asset(i, surface=shifted_at(asset, market.rates, shifts))

        for expiry in expiries:
            of = name, short_time(expiry, self._terms)
            yield self._in_market("surface", of, partial(at_expiry, expiry), _SURFACE, [i])

    def _of_parameter(self, parameter: Parameter) -> Sensitivity | None:
        """If it moves a jump in the payoff, a kept policy loses to first order, and unevenly.

        Both ends then fall short of their line through today's price, and are trained again.
        """

        def at(change: float) -> Contract:
            stated = with_parameter(self._terms.stated, parameter, parameter.value + change)
            return moved_to(self._contract, self._market, parameters=stated["parameters"])

        share = min(_PARAMETER * self._deviation or 1, _MOST_PARAMETER)
        size, unit = share * (abs(parameter.value) or POINT), POINT if parameter.is_share else 1
        if not (ends := self._ends(name := ("parameter", (parameter.name,)), at, size)):
            return None
        down, up, here = self._noise.totals([*ends.values(), Variant(self._policy)])
        rise, bend = self._noise.mean(up - down), self._noise.mean(up + down - 2 * here)
        allowed = _MOST_LOSS * abs(rise.value) + STANDARD_ERRORS * bend.stderr
        if 0 in ends or abs(bend.value) > allowed:
            seed = self._noise.workers.seed
            down, up = self._noise.totals(
                [Variant(trained_for(self._record, at(end), seed)) for end in ends]
            )
        return self._mean(*name, (up - down) * unit / (max(ends) - min(ends)))

    def _in_market(
        self,
        kind: str,
        of: tuple[str, ...],
        shifted: Callable[[float], MarketData],
        size: float,
        assets: list[int] | None,
    ) -> Sensitivity | None:
        def at(change: float) -> Contract:
            return moved_to(self._contract, shifted(change))

        if not (ends := self._ends((kind, of), at, size)):
            return None
        down, up = self._noise.totals(list(ends.values()), assets)
        return self._mean(kind, of, (up - down) * POINT / (max(ends) - min(ends)))

    def _ends(
        self, name: tuple[str, tuple[str, ...]], at: Callable[[float], Contract], size: float
    ) -> dict[float, Variant] | None:
        """By their changes. One is today's if its way is refused, as a correlation above 1 is."""
        tried = ((change, self._variant(at, change)) for change in (-size, size))
        ends = {change * bool(end): end or Variant(self._policy) for change, end in tried}
        if len(ends) == 2:
            return ends
        words = " ".join([name[0], *name[1]])
        warnings.warn(f"{words} can move neither way, so it is left out", stacklevel=1)
        return None

    def _variant(self, at: Callable[[float], Contract], change: float) -> Variant | None:
        try:
            contract = at(change)
        except InputError:
            return None
        policy = moved_policy(self._policy, contract)
        return Variant(policy) if policy else None

    def _mean(self, kind: str, of: tuple[str, ...], totals: Tensor) -> Sensitivity:
        found = self._noise.mean(totals)
        return Sensitivity(kind, of, found.value, found.stderr)

    def _pairs(self, group: list[int]) -> list[tuple[int, int]]:
        return list(combinations(group, 2)) if len(group) <= _MOST_PAIRED else []

    def _spot_move(self, i: int) -> float:
        """It stops well short of a level that is always watched, where the price has a kink."""
        asset, until = self._terms.assets[i], kink_times(self._contract)[1]
        share = _SPOT * min(asset.variance(0, until, 0.5) ** 0.5, 1)
        watched = watched_after(0.0, self._terms.script.watched)
        levels = [each.level for each in watched if each.asset == i]
        for trade in self._terms.trades:
            own = watched_after(0.0, trade.terms.script.knock_outs)
            levels += [each.level for each in own if trade.assets[each.asset] == i]
        room = min((abs(level / asset.spot - 1) for level in levels), default=math.inf)
        return asset.spot * max(min(share, room / 2), CANCELLATION)
