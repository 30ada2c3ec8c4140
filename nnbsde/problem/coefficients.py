"""A problem's drift and diffusion with a row for each path, however they were written.

Either may be a method or a plain attribute, and either may give one constant for all paths.
"""

from typing import Any, Protocol

import torch
from torch import Tensor


class Diffusion(Protocol):
    @property
    def drift(self) -> Any: ...

    @property
    def diffusion(self) -> Any: ...


def drift(problem: Diffusion, t: float, x: Tensor, a: Tensor) -> Tensor:
    """(n, d), also from a number or a vector (d,). Another shape is left for the check to name."""
    found = evaluated(problem.drift, t, x, a)
    return found.to(x).expand_as(x) if _is_constant_vector(found, x) else found


def diffusion(problem: Diffusion, t: float, x: Tensor, a: Tensor) -> Tensor:
    """(n, d, q) or a diagonal (n, d), also from a number, a diagonal (d,) or a matrix (d, q)."""
    found, (n, d) = evaluated(problem.diffusion, t, x, a), x.shape
    if _is_constant_vector(found, x):
        return found.to(x).expand_as(x)
    is_matrix = found.shape[:-1] in ((d,), (1, d))
    if found.shape == (n, d) == (d, d):
        # With as many paths as coordinates, only another number of paths tells the two apart.
        more = torch.cat([x, x[:1]]), torch.cat([a, a[:1]])
        is_matrix = evaluated(problem.diffusion, t, *more).shape == (d, d)
    return found.to(x).expand(n, d, -1) if is_matrix else found


def shock(problem: Diffusion, t: float, x: Tensor, a: Tensor, dw: Tensor) -> Tensor:
    """diffusion @ dw, (n, d). Further columns of `dw` are for a transition's own use."""
    sigma = diffusion(problem, t, x, a)
    dw = dw[:, : sigma.shape[-1]]
    if is_one_matrix(sigma):
        return dw @ sigma[0].T
    return sigma * dw if sigma.dim() == 2 else (sigma * dw[:, None]).sum(2)


def is_one_matrix(sigma: Tensor) -> bool:
    """Whether all paths share it, so that one product can replace thousands of tiny ones."""
    return sigma.dim() == 3 and len(sigma) > 1 and sigma.stride(0) == 0


def evaluated(member: Any, t: float, x: Tensor, a: Tensor) -> Tensor:
    """A method's answer, or a plain attribute."""
    found = member(t, x, a) if callable(member) else member
    if isinstance(found, Tensor):
        return found
    return torch.as_tensor(found, dtype=x.dtype, device=x.device)


def _is_constant_vector(found: Tensor, x: Tensor) -> bool:
    return found.shape in ((), x.shape[1:], (1, x.shape[1]))


def by_noise(sigma: Tensor) -> Tensor:
    """(q, n, d): how each noise moves the state, from (n, d, q) or a diagonal (n, d)."""
    return (sigma.diag_embed() if sigma.dim() == 2 else sigma).permute(2, 0, 1)
