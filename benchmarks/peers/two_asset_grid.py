"""The ask of a payoff on two assets with no rate, by implicit differences and policy iteration.

It is the textbook scheme: even nodes in the log spots, and a stencil of seven points.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab

Array = np.ndarray
_DEVIATIONS = 4  # from the spot to each edge, where the value stays at the payoff
_TOLERANCE, _MOST_ITERATIONS = 1e-7, 20


def ask_on_grid(
    payoff: Callable[[Array, Array], Array],
    spot: float,
    band: tuple[float, float],
    correlation: float,
    maturity: float,
    n_cells: int,
) -> float:
    """Both assets have this `spot` and `band`. `n_cells`, which is even, also counts the steps."""
    reach = _DEVIATIONS * band[1] * maturity**0.5
    logs, spacing = np.linspace(-reach, reach, n_cells + 1, retstep=True)
    values = payoff(*np.meshgrid(*[spot * np.exp(logs)] * 2, indexing="ij")).ravel()
    gammas = _cash_gammas(n_cells + 1, spacing, correlation)
    identity = sparse.eye_array(len(values))
    for dt in np.diff(maturity * np.linspace(0, 1, n_cells + 1) ** 2):
        later = values
        for _ in range(_MOST_ITERATIONS):
            weights = _worst_covariances(*(gamma @ values for gamma in gammas), band)
            terms = zip(map(sparse.diags_array, dt / 2 * weights), gammas, strict=True)
            matrix = identity - sum(weight @ gamma for weight, gamma in terms)
            before, (values, failed) = values, bicgstab(matrix, later, values, rtol=_TOLERANCE)
            if failed:
                raise RuntimeError("the linear solve did not converge")
            if np.linalg.norm(values - before) <= 10 * _TOLERANCE * np.linalg.norm(values):
                break
    return float(values[len(values) // 2])


def _cash_gammas(n: int, spacing: float, correlation: float) -> list[sparse.csr_array]:
    """S1^2 V11, S2^2 V22 and 2 rho S1 S2 V12, as matrices that are zero on the edges."""
    same = sparse.eye_array(n)
    up = (sparse.eye_array(n, k=1) - same) / spacing
    down = (same - sparse.eye_array(n, k=-1)) / spacing
    own = (up - down) / spacing - (up + down) / 2
    # The stencil leans along the correlation, so that its corners have positive weights.
    first, second = (up, down) if correlation >= 0 else (down, up)
    cross = correlation * (sparse.kron(up, first) + sparse.kron(down, second))
    inner = np.pad(np.ones((n - 2, n - 2)), 1).ravel()
    terms = sparse.kron(own, same), sparse.kron(same, own), cross
    return [(sparse.diags_array(inner) @ term).tocsr() for term in terms]


def _worst_covariances(one: Array, two: Array, cross: Array, band: tuple[float, float]) -> Array:
    """The s1^2, s2^2 and s1 s2 (3, n) that weigh these terms most. They lie on the box's edge."""

    def best_beside(other: Array, own: Array) -> Array:
        peak = np.clip(-cross * other / (2 * np.minimum(own, -1e-300)), *band)
        end = np.where(own * sum(band) + cross * other > 0, band[1], band[0])
        return np.where(own < 0, peak, end)

    ends = [np.full(len(one), end) for end in band]
    pairs = [(best_beside(s, one), s) for s in ends] + [(s, best_beside(s, two)) for s in ends]
    weights = np.array([[s1 * s1, s2 * s2, s1 * s2] for s1, s2 in pairs])
    best = (weights * np.array([one, two, cross])).sum(1).argmax(0)
    return np.take_along_axis(weights, best[None, None], 0)[0]
