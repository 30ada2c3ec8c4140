"""Every problem whose true value is known, and that the product can state.

The values were computed apart from this project. They are text, because each is good to 2 in the
last digit that is shown.
"""

from dataclasses import dataclass, field
from typing import Any

from measure import EXAMPLES

import nnbsde


@dataclass(frozen=True)
class Known:
    name: str
    upper: str | None
    lower: str | None = None
    widest: float | None = None  # the default solver's bracket, as a share of the value
    changes: dict[str, Any] = field(default_factory=dict)  # to the experiment of that name
    terms: dict[str, Any] | None = None  # of a contract that is neither that nor an example

    @property
    def label(self) -> str:
        name = self.name if self.terms else f"`{self.name}`"
        return ", ".join([name, *(f"{key}={value}" for key, value in self.changes.items())])

    @property
    def sides(self) -> dict[str, str]:
        return {side: true for side in ("upper", "lower") if (true := getattr(self, side))}

    def problem(self) -> nnbsde.ControlProblem:
        if self.terms:
            return nnbsde.Contract(**self.terms)
        if self.name.endswith(".yaml"):
            return nnbsde.Contract.from_file(EXAMPLES / self.name)
        return nnbsde.experiment(self.name, **self.changes)


def _contract(payoff: str, d: int = 1, band: Any = (0.15, 0.25), spot: float = 100, **terms: Any):
    """On `d` independent assets. In `payoff`, ALL stands for the list of them."""
    names = ["S"] if d == 1 else [f"S{i}" for i in range(d)]
    assets = {name: {"spot": spot, "volatility": list(band)} for name in names}
    return {
        "assets": assets,
        "payoff": payoff.replace("ALL", ", ".join(names)),
        "maturity": 1,
    } | terms


def _spread_from(spot: float) -> dict[str, Any]:
    assets = {"A": {"spot": spot, "volatility": 0.4}, "B": {"spot": 50, "volatility": 0.3}}
    payoff = "max(A - B + 5, 0) - max(A - B - 5, 0)"
    return {"assets": assets, "correlation": [-0.8, 0.8], "payoff": payoff, "maturity": 0.25}


def _cliquet() -> dict[str, Any]:
    """Each year's return is an asset of its own, which moves in that year alone."""
    assets = {}
    for year in range(5):
        bands = [[0.22, 0.27] if other == year else 0 for other in range(5)]
        periods = [{"until": other + 1, "volatility": band} for other, band in enumerate(bands)]
        assets[f"S{year}"] = {"spot": 1, "volatility": periods}
    # Each also earns the rate over the four years in which it rests.
    returns = " + ".join(f"min(max({name} * exp(-0.12) - 1, 0), 0.08)" for name in assets)
    return {"assets": assets, "payoff": f"max({returns}, 0.16)", "maturity": 5, "rate": 0.03}


_SPREAD = "max(S - 90, 0) - max(S - 110, 0)"

PAPER = [
    Known("call_spread", "11.2046", "7.8159", 0.005),
    Known("outperformer_spread", "11.4103", "6.7233", 0.005),
    Known("outperformer", "11.2463", None, 0.005),
    Known("outperformer_correlated", "13.7510", None, 0.005),
    Known("digital", "64.008", "30.678", 0.015),
    Known("outperformer_spread_uncertain_rho", "12.8569", "5.6129", 0.015),
    Known("correlation_call_spread", "6.365", "3.312", 0.015),
    Known("linear_quadratic", "-5.6990", None, 0.01),
]
# On each of these a plain regression goes wrong in a way of its own.
AWKWARD = [
    Known(
        "variance swap with 252 fixings",
        "225.04",
        "-175.00",
        terms=_contract("10000 * (realised_variance(S) - 0.04)", fixings=252),
    ),
    Known(
        "American butterfly",
        "6.8008",
        "5.2898",
        terms=_contract(
            "max(10 - abs(S - 100), 0)", spot=105, maturity=0.25, rate=0.1, exercise="american"
        ),
    ),
    Known(
        "call spread, band from zero", "13.009", "6.2796", terms=_contract(_SPREAD, band=(0, 0.2))
    ),
    Known(
        "call struck at 130",
        "8.2950",
        "0.06730",
        terms=_contract("max(S - 130, 0)", band=(0.1, 0.4), rate=0.05),
    ),
]
_ON_EXTREMES = {
    "call on the maximum": (
        "max(max(ALL) - 100, 0)",
        "31.764 18.465",
        "43.976 25.046",
        "62.792 34.712",
    ),
    "put on the minimum": (
        "max(100 - min(ALL), 0)",
        "26.622 16.605",
        "33.329 21.199",
        "41.399 27.016",
    ),
}
NO_SINGLE_INDEX = [
    *(
        Known(f"{name} of {d}", *values.split(), terms=_contract(payoff, d))
        for name, (payoff, *by_size) in _ON_EXTREMES.items()
        for d, values in zip((5, 10, 30), by_size, strict=True)
    ),
    Known(
        "digital on the worst of 10",
        "77.667",
        "12.744",
        terms=_contract("100 * (min(ALL) >= 75)", 10),
    ),
    Known(
        "digital on the worst of 5",
        "52.673",
        "10.389",
        terms=_contract("100 * (min(ALL) >= 85)", 5),
    ),
    Known(
        "ten unrelated call spreads",
        "112.046",
        "78.159",
        terms=_contract(
            " + ".join(_SPREAD.replace("S", f"S{i}") for i in range(10)), 10, (0.1, 0.2)
        ),
    ),
]
_BY_ASSETS = {
    "long_short_spread": {100: "13.864", 50: "13.062", 10: "12.135"},
    "geo_call_spread": {40: "9.5137", 5: "9.6965", 2: "10.501"},
    "geo_outperformer": {5: "12.495", 3: "12.916"},
}
_BY_SPOT = {40: "3.02 0.38", 45: "4.65 1.60", 55: "7.99 4.86", 60: "9.17 6.15"}
OTHERS = [
    Known("Wilmott's cliquet, as five assets", "0.18266", "0.16469", terms=_cliquet()),
    *(
        Known(name, true, None, 0.01 if name == "long_short_spread" else None, {"n_assets": d})
        for name, values in _BY_ASSETS.items()
        for d, true in values.items()
    ),
    Known("consumption", "-390.29"),
    Known("liquidation", None, "1508644"),
    Known("lqg", None, "4.4929"),
    Known("lqg", None, "4.5902", changes={"strength": 1}),
    Known("jump_call_spread", "11.6746", "7.7115"),
    Known("butterfly.yaml", "4.8815", "2.2977"),
    Known("call_spread.yaml", "6.154", "1.797"),
    Known("calendar_book.yaml", "12.77", "3.583"),
    Known("butterfly_on_max.yaml", "2.684", "0.911"),
    Known("up_and_out_call.yaml", "2.0584", "0.6096"),
    Known("american_put.yaml", "7.974", "4.232"),
    *(
        Known(f"`correlation_call_spread` from {spot}", *values.split(), terms=_spread_from(spot))
        for spot, values in _BY_SPOT.items()
    ),
]
