"""What the benchmarks run, and the figures that they are held to."""

from dataclasses import dataclass, field
from typing import Any

from nnbsde.experiments.reference_values import TRUE_VALUES


@dataclass(frozen=True)
class Row:
    """An experiment, and the shortfall from its true value that a solver is allowed."""

    experiment: str
    allowed: float
    side: str = "upper"
    changes: dict[str, Any] = field(default_factory=dict)
    true_value: float | None = None

    @property
    def true(self) -> float:
        return self.true_value or TRUE_VALUES[self.experiment][self.side]

    @property
    def label(self) -> str:
        details = [f"{n} assets" for n in self.changes.values()]
        details += ["lower"] * (
            self.side == "lower" and self.experiment not in ("lqg", "liquidation")
        )
        return ", ".join([f"`{self.experiment}`", *details])


def _many(experiment: str, values: dict[int, float]) -> list[Row]:
    return [Row(experiment, 0.005, "upper", {"n_assets": d}, true) for d, true in values.items()]


HEADLINE = Row("outperformer_spread", 0.002)
LOWER_HEADLINE = Row("outperformer_spread", 0.01, "lower")
DIFFERENT_RATES = Row("different_rates", 0.005)
SMALL_ROWS = [
    Row("call_spread", 0.002),
    HEADLINE,
    Row("outperformer", 0.001),
    Row("outperformer_correlated", 0.001),
    Row("digital", 0.004),
    Row("outperformer_spread_uncertain_rho", 0.005),
    Row("linear_quadratic", 0.004),
    Row("correlation_call_spread", 0.007),
    Row("correlation_call_spread", 0.007, "lower"),
]
# Each depends on a single index of the state, which gives the true value. The solver is not told.
MANY_ASSET_ROWS = [
    *_many("long_short_spread", {10: 12.135, 50: 13.062, 100: 13.864}),
    *_many("geo_call_spread", {5: 9.6965, 40: 9.5137}),
    *_many("geo_outperformer", {3: 12.916, 5: 12.495}),
    Row("lqg", 0.003, "lower", true_value=4.4929),
]
CONTROL_ROWS = [Row("consumption", 0.005), Row("liquidation", 0.005, "lower")]
CONTROL_ALLOWED = 0.03  # the error of the control at the start
Q_NETWORK_ROWS = [
    Row("call_spread", 0.003),
    Row("outperformer_spread", 0.003),
    Row("outperformer_spread_uncertain_rho", 0.008),
    Row("linear_quadratic", 0.01),
    Row("long_short_spread", 0.01, "upper", {"n_assets": 10}, 12.135),
    Row("jump_call_spread", 0.005),
    Row("jump_call_spread", 0.005, "lower"),
]

# The paper's regression estimate and policy value, where it prints them.
PRINTED = {
    "linear_quadratic": (-5.761, None),
    "call_spread": (11.31, 11.14),
    "digital": (63.04, 62.15),
    "outperformer": (11.31, 11.25),
    "outperformer_correlated": (13.69, 13.75),
    "outperformer_spread": (11.53, 11.31),
    "outperformer_spread_uncertain_rho": (13.57, 12.12),
}

# A file in examples/: upper, lower, and the error allowed as a share of their difference.
CONTRACTS = {
    "butterfly": (4.8815, 2.2977, 0.015),
    "call_spread": (6.154, 1.797, 0.015),
    "calendar_book": (12.77, 3.583, 0.015),
    "butterfly_on_max": (2.684, 0.911, 0.015),
    "up_and_out_call": (2.0584, 0.6096, 0.03),
    "american_put": (7.974, 4.232, 0.03),
    "call_sharpe": (None, None, None),
}
STRUCTURED = {
    "phoenix": (103.38, 95.27),
    "knock_in_put": (8.536, 1.0214),
    "cliquet": (0.18266, 0.16469),
    "dividend_spread": (11.0665, 6.7702),
    "worst_of_autocallable": (None, None),
    "target_redemption_forward": (None, None),
}
STRUCTURED_ALLOWED = 0.015  # of the difference between the two
