"""A contract's quotes as the instruments of a static hedge."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.finance.model.contract import Contract, own_members, payoff_is_function, terms_of
from nnbsde.finance.model.market import volatility_ends, with_volatilities
from nnbsde.finance.model.options.grid_search import holdings_by_grid
from nnbsde.finance.model.options.hedged_contract import HedgedContract, holding
from nnbsde.finance.model.options.reference_prices import ReferencePrices
from nnbsde.finance.model.walk import POINT, Stride, WorstCase, walk_times, worst_walk
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.groups import asset_groups
from nnbsde.finance.terms.summary import short_time
from nnbsde.problem.check import start_states
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.static_hedge.instruments import Instruments, instruments_of
from nnbsde.static_hedge.local_model import Block, Listing, LocalModel, Proposal

_PATHS = 4096
_USUAL_STEPS = 128
# Neighbouring steps of one path say much the same. So each step looks at only some of the paths,
# for about this many points in all.
_POINTS = 2**15
_NEGLIGIBLE = 1e-6  # of the spot or of a digital's payment; less model risk hedges nothing


class QuotedOptions(Instruments):
    def __init__(self, contract: Contract) -> None:
        if own := own_members(contract):
            raise InputError(f"quotes cannot go with a subclass's own {', '.join(own)}; drop one")
        self._contract, self._terms = contract, terms_of(contract)

    def __len__(self) -> int:
        return len(self._terms.quotes)

    def holding(self, side: str, quantities: Sequence[float]) -> HedgedContract:
        return holding(self._contract, side, quantities)

    def listed(self, quantities: Sequence[float]) -> list[dict[str, Any]]:
        return [
            quote.stated(self._terms.assets[quote.asset])
            | {"expiry": short_time(quote.maturity, self._terms)}
            | {"style": quote.style and str(quote.style), "reason": quote.reason}
            | {"quantity": quantity, "cost": quote.cost(quantity)}
            for quote, quantity in zip(self._terms.quotes, quantities, strict=True)
        ]

    def exact_holdings(
        self,
        sign: float,
        unhedged: LocalModel,
        settings: Settings,
        progress: Callable[[float], None],
    ) -> Proposal | None:
        return holdings_by_grid(self._contract, sign, unhedged, settings, progress)

    def local_model(
        self, policy: FeedbackPolicy, settings: Settings, workers: Workers
    ) -> LocalModel:
        contract, terms = policy.task.problem, self._terms
        assert isinstance(contract, HedgedContract)
        n_paths = min(_PATHS, settings.n_paths)
        times = walk_times(policy, max(1, round(_walk_steps(settings) / len(policy.fits))))
        every = max(1, min(n_paths * len(times) // _POINTS, n_paths // 16))
        x = start_states(contract, n_paths - n_paths % every, workers)
        surveys = [_Survey(contract, index, policy.task.sign, x) for index in self._quoted_assets()]
        # All rounds share their noise, so that the search does not chase it.
        strides = worst_walk(policy, times, x, workers.stream(Purpose.RISK, shared=True))
        widening = x.new_zeros(len(x), contract.n_assets, dtype=torch.float64)
        for number, (stride, worst) in enumerate(strides):
            span = terms.rates.discount(0, stride.start) * (stride.end - stride.start)
            widening += worst.slope.abs() * span * POINT
            for survey in surveys:
                survey.add(stride, worst, slice(number % every, None, every))
        quantities = contract.options.quantities
        blocks = [block for survey in surveys if (block := survey.block(quantities))]
        model_risk = sum(survey.model_risk for survey in surveys)
        return LocalModel(quantities, blocks, model_risk, _exposure(policy, terms, x[:1], widening))

    def _quoted_assets(self) -> list[int]:
        """Options on an asset that the trade does not read could only add to its risk."""
        terms, quoted = self._terms, {quote.asset for quote in self._terms.quotes}
        if payoff_is_function(self._contract):
            return sorted(quoted)
        return sorted(
            quoted.intersection(asset for group in asset_groups(terms) for asset in group)
        )


@instruments_of.register(Contract)
def _quoted_options(contract: Contract) -> Instruments | None:
    return QuotedOptions(contract) if terms_of(contract).quotes else None


def _walk_steps(settings: Settings) -> int:
    return min(2 * settings.n_steps, 2 * _USUAL_STEPS)


class _Survey:
    """Gathers the local model's block for the quotes on one asset."""

    def __init__(self, contract: Contract, index: int, sign: float, x: Tensor) -> None:
        self._contract, self._index, self._sign = contract, index, sign
        self._terms = terms = terms_of(contract)
        self._members = [i for i, quote in enumerate(terms.quotes) if quote.asset == index]
        self._quotes, self._asset = [terms.quotes[i] for i in self._members], terms.assets[index]
        self._reference = ReferencePrices(self._asset, terms.rates, self._quotes)
        spot = x[:1, index].double()
        self._payoffs = self._reference.before_step(0, 0, spot, 0 * spot)[0]
        self._unit_risks = torch.zeros_like(self._payoffs)
        self._margins, self._shifts, self.model_risk = list[Tensor](), list[Tensor](), 0.0

    def add(self, stride: Stride, worst: WorstCase, rows: slice) -> None:
        """Each point has two alternatives, the band's ends, unless the market has chosen one."""
        t, end, index = stride.start, stride.end, self._index
        spots, control, slope, curvature = (
            each[rows, index].double() for each in (stride.x, worst.a, worst.slope, worst.curvature)
        )
        contract, x = self._contract, stride.x[rows]
        sigma = with_volatilities(contract, t, x, worst.a[rows])[:, index].double()
        ends = torch.stack(volatility_ends(contract, t, x, contract.controls_at(t)))
        alternatives = ends[..., index].double().view(2, -1).expand(2, len(sigma))
        usual = torch.full_like(sigma, self._reference.variance(t, end))
        squares = torch.cat([sigma[None], alternatives]) ** 2
        variances = torch.cat([usual[None], squares * (end - t)])
        prices = self._reference.before_step(t, end, spots, variances) / len(spots)
        self._payoffs += (prices[1] - prices[0]).sum(0)
        self._unit_risks += (prices[3] - prices[2]).abs().sum(0)
        if end in self._asset.dividend_dates:
            before, after = (each[:, index].double() for each in (stride.arrival, stride.state))
            self._payoffs += self._reference.across_dividend(end, before, after)

        change, moves = (
            alternatives - sigma,
            sigma.new_tensor(self._asset.band(t))[:, None] - control,
        )
        span = self._terms.rates.discount(0, t) * (end - t) / len(spots)
        margins = (-self._sign * span * (slope * moves + curvature * change**2 / 2)).clamp_min(0)
        is_alternative = change.abs() > 1e-6
        self.model_risk += float(margins.sum())
        self._margins.append(margins[is_alternative])
        self._shifts.append((prices[2:] - prices[1])[is_alternative].float())

    def block(self, quantities: Sequence[float]) -> Block | None:
        units = np.array([1 if quote.is_digital else self._asset.spot for quote in self._quotes])
        unit_risks = self._unit_risks.cpu().numpy()
        if not (used := np.flatnonzero(unit_risks > _NEGLIGIBLE * units)).size:
            return None
        quotes, members = [self._quotes[i] for i in used], [self._members[i] for i in used]
        margins, shifts = (torch.cat(each).cpu().numpy() for each in (self._margins, self._shifts))
        listing = Listing(
            members,
            np.array([(quote.bid, quote.ask) for quote in quotes]).T,
            np.array([(quote.bid_size, quote.ask_size) for quote in quotes]).T,
            unit_risks[used],
        )
        held, payoffs = np.array(quantities)[members], self._payoffs.cpu().numpy()[used]
        return Block(listing, held, payoffs, margins, np.ascontiguousarray(shifts[:, used]))


def _exposure(policy: FeedbackPolicy, terms: Terms, x: Tensor, widening: Tensor) -> dict[str, Any]:
    """Each asset's cash delta, and what it costs if both ends of its band move out by one point."""
    deltas = (policy.fit_at(0.0).gradient(x) * x)[0].tolist()
    errors, means = (each.tolist() for each in torch.std_mean(widening, 0))
    return {
        asset.name: {
            "cash_delta": delta,
            "wider_band": mean,
            "wider_band_stderr": error / len(widening) ** 0.5,
        }
        for asset, delta, mean, error in zip(terms.assets, deltas, means, errors, strict=False)
    }
