"""A call on the average of five assets with known volatilities, for nnbsde and for QuantLib."""

from collections.abc import Callable

import QuantLib as ql

import nnbsde

_VOLATILITIES = 0.15, 0.2, 0.25, 0.3, 0.35
_SPOT, _STRIKE, _RATE, _CORRELATION = 100.0, 100.0, 0.03, 0.4


def contract() -> nnbsde.Contract:
    assets = {f"S{i}": {"spot": _SPOT, "volatility": v} for i, v in enumerate(_VOLATILITIES)}
    payoff = f"max(({' + '.join(assets)}) / {len(assets)} - {_STRIKE}, 0)"
    return nnbsde.Contract(
        maturity=1, rate=_RATE, assets=assets, correlation=_CORRELATION, payoff=payoff
    )


def by_quadrature() -> float:
    """The true value, by Choi's method. A finer quadrature changes the eleventh digit."""
    return _priced(lambda *market: ql.ChoiBasketEngine(*market, 15.0))


def by_monte_carlo(draws: str, n_paths: int, seed: int) -> float:
    """`draws` is pseudorandom, which are taken with both signs, or lowdiscrepancy."""
    return _priced(
        lambda *market: ql.MCEuropeanBasketEngine(
            ql.StochasticProcessArray(*market),
            draws,
            timeSteps=1,
            antitheticVariate=draws == "pseudorandom",
            requiredSamples=n_paths,
            seed=seed + 1,  # with 0, QuantLib takes one from the clock
        )
    )


def _priced(engine: Callable[..., ql.PricingEngine]) -> float:
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, _RATE, days))
    processes = [
        ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(_SPOT)),
            rates,
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), v, days)),
        )
        for v in _VOLATILITIES
    ]
    n = len(processes)
    correlations = ql.Matrix(
        [[1.0 if i == j else _CORRELATION for j in range(n)] for i in range(n)]
    )
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, _STRIKE), n)
    option = ql.BasketOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(engine(processes, correlations))
    return option.NPV()
