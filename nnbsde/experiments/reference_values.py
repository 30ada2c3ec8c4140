"""Continuous-time values, for studies, tests and benchmarks. The solver never reads them.

They were computed apart from this project: by closed form, by implicit finite differences with
policy iteration, or by dynamic programming on a refined grid. Each is good to 2 in its last digit.
"""

TRUE_VALUES: dict[str, dict[str, float]] = {
    "linear_quadratic": {"upper": -5.6990},
    "correlation_call_spread": {"upper": 6.365, "lower": 3.312},
    "call_spread": {"upper": 11.2046, "lower": 7.8159},
    "digital": {"upper": 64.008, "lower": 30.678},
    "outperformer": {"upper": 11.2463},
    "outperformer_correlated": {"upper": 13.7510},
    "outperformer_spread": {"upper": 11.4103, "lower": 6.7233},
    "outperformer_spread_uncertain_rho": {"upper": 12.8569, "lower": 5.6129},
    "consumption": {"upper": -390.29},
    "liquidation": {"lower": 1508644.0},
    "dividends": {"upper": 2.8834},
    "switching": {"upper": 0.7414},
    "market_making": {"upper": 8.2947},
    "different_rates": {"upper": 2.9584},
    "jump_call_spread": {"upper": 11.6746, "lower": 7.7115},  # with the control held on 32 dates
}
