"""Every kernel. They are compiled together, so that no later problem has to wait for one."""

from collections.abc import Callable

from nnbsde.kernels.source import (
    barrier,
    cholesky,
    local_volatility,
    market,
    market_head,
    newton,
    normal_equations,
    value_model,
)

KERNELS: list[Callable[..., None]] = [
    normal_equations.jacobian_products,
    normal_equations.sum_of_shares,
    cholesky.damped_move,
    value_model.model_values,
    value_model.model_jacobian,
    value_model.model_products,
    value_model.model_jet,
    local_volatility.local_volatilities,
    market.market_step,
    market.market_surprise,
    market.market_gamma_terms,
    market_head.market_head,
    barrier.barrier_survivals,
    barrier.barrier_touches,
    newton.newton_proposal,
]
