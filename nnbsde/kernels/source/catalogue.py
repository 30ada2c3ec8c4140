"""Every kernel. They are compiled together, so that no later problem has to wait for one."""

from collections.abc import Callable

from nnbsde.kernels.source import barrier, gauss_newton, market, market_head, newton, value_model

KERNELS: list[Callable[..., None]] = [
    gauss_newton.add_normal_equations,
    gauss_newton.damped_move,
    value_model.model_values,
    value_model.model_jacobian,
    value_model.model_jet,
    market.market_step,
    market.market_surprise,
    market.market_gamma_terms,
    market_head.market_head,
    barrier.barrier_survivals,
    barrier.barrier_touches,
    newton.newton_proposal,
]
