"""Every kernel. They are compiled together, so that no later problem has to wait for one."""

from collections.abc import Callable

from nnbsde.kernels.source import barrier, market, market_head, products, value_model

KERNELS: list[Callable[..., None]] = [
    products.gram,
    value_model.model_values,
    value_model.model_jacobian,
    value_model.model_jet,
    market.market_step,
    market.market_gamma_terms,
    market_head.market_head,
    barrier.barrier_survivals,
]
