"""The uncertain volatility experiments, each a contract with a few parameters."""

from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.assets import MOST_ASSETS
from nnbsde.finance.terms.numbers import level


def _identical_assets(n_assets: int, volatility: Any, least: int = 1) -> dict[str, Any]:
    if not isinstance(n_assets, int) or not least <= n_assets <= MOST_ASSETS:
        raise InputError(
            f"problem.n_assets must be a whole number from {least} to {MOST_ASSETS}, "
            f"not {n_assets!r}"
        )
    return {f"S{i}": {"spot": 100, "volatility": volatility} for i in range(1, n_assets + 1)}


def _weighted_product(weights: dict[str, float]) -> str:
    """100 prod (S_i / 100) ** w_i, as a formula."""
    logs = " + ".join(f"{weight!r} * log({name} / 100)" for name, weight in weights.items())
    return f"100 * exp({logs})"


def _call_spread(underlying: str, strikes: Any) -> str:
    if not isinstance(strikes, list | tuple) or len(strikes) != 2:
        raise InputError(f"problem.strikes must be [low, high], not {strikes!r}")
    low, high = (level(strike, "problem.strikes", 100) for strike in strikes)
    if low > high:
        raise InputError(f"problem.strikes are reversed; write [{high:g}, {low:g}]")
    return f"min(max({underlying} - {low!r}, 0), {high - low!r})"


def long_short_spread(
    n_assets: int = 10, volatility: Any = (0.1, 0.2), strikes: Any = (90, 110), **terms: Any
) -> Contract:
    """A call spread on 100 prod (S_i / 100) ** w_i, with w_i = (-1) ** i / sqrt(d)."""
    assets = _identical_assets(n_assets, volatility)
    weights = {name: (-1) ** i / n_assets**0.5 for i, name in enumerate(assets, 1)}
    payoff = _call_spread(_weighted_product(weights), strikes)
    return Contract(assets=assets, payoff=payoff, **{"maturity": 1} | terms)


def geo_call_spread(
    n_assets: int = 5, volatility: Any = (0.1, 0.2), strikes: Any = (90, 110), **terms: Any
) -> Contract:
    """A call spread on the geometric mean."""
    assets = _identical_assets(n_assets, volatility)
    payoff = _call_spread(_weighted_product(dict.fromkeys(assets, 1 / n_assets)), strikes)
    return Contract(assets=assets, payoff=payoff, **{"maturity": 1} | terms)


def geo_outperformer(n_assets: int = 3, volatility: Any = (0.1, 0.2), **terms: Any) -> Contract:
    """The option to give the first asset for the geometric mean of the others."""
    assets = _identical_assets(n_assets, volatility, least=2)
    others = _weighted_product(dict.fromkeys(list(assets)[1:], 1 / (n_assets - 1)))
    defaults = {"maturity": 1, "correlation": (-0.5, 0.5)}
    return Contract(assets=assets, payoff=f"max({others} - S1, 0)", **defaults | terms)


def worst_of_digital(
    n_assets: int = 5, volatility: Any = (0.15, 0.25), strike: Any = 85, **terms: Any
) -> Contract:
    """100 if no asset ends below the strike."""
    assets = _identical_assets(n_assets, volatility, least=2)
    payoff = f"100 * (min({', '.join(assets)}) >= {level(strike, 'problem.strike', 100)!r})"
    return Contract(assets=assets, payoff=payoff, **{"maturity": 1} | terms)


def max_call(
    n_assets: int = 10, volatility: Any = (0.15, 0.25), strike: Any = 100, **terms: Any
) -> Contract:
    """A call on whichever asset ends highest."""
    assets = _identical_assets(n_assets, volatility, least=2)
    payoff = f"max(max({', '.join(assets)}) - {level(strike, 'problem.strike', 100)!r}, 0)"
    return Contract(assets=assets, payoff=payoff, **{"maturity": 1} | terms)
