"""Hands a value model to the CPU's kernels. Each function gives None where they decline it."""

from collections.abc import Callable
from operator import is_
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nnbsde.kernels import calls
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.regression.gauss_newton import Products, by_kernel
from nnbsde.regression.model.encoders import Encoder, Levels, Projection
from nnbsde.regression.model.mlp import MLP
from nnbsde.regression.model.parts import InputScaling, OutputTransform, Part, Trend
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.pooled_curvature import PooledCurvature
from nnbsde.regression.model.spline import Spline


class Model(Protocol):
    """A `ValueModel`."""

    scaling: InputScaling
    trend: Trend
    encoder: Encoder
    mlp: MLP
    transform: OutputTransform
    spline: Spline | None

    @property
    def n_weights(self) -> int: ...

    def tensors(self) -> list[Tensor | None]: ...


class _Packed(NamedTuple):
    tensors: list[Tensor | None]  # those that it was packed from
    group: calls.Group


# Kept outside the models, so that no copy or file of one carries an address.
_PACKED: WeakKeyDictionary[Part, _Packed] = WeakKeyDictionary()


def outputs_and_values(model: Model, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """Both (n,), at states (n, d). The values leave out a trend that has a quadratic term."""
    if not calls.suit(x):
        return None
    found = x.new_empty(len(x)), x.new_empty(len(x))
    return found if _run("model_values", model, x, *found) else None


def linearised(model: Model, x: Tensor) -> tuple[Tensor, Tensor] | None:
    if not calls.suit(x):
        return None
    output = x.new_empty(len(x))
    jacobian = calls.paths_last(x, model.n_weights)
    is_done = _run("model_jacobian", model, x, output, jacobian)
    return (output, jacobian.T) if is_done else None


def products(model: Model, x: Tensor, wanted: Tensor) -> Products | None:
    if not calls.suit(x):
        return None
    return by_kernel("model_products", model.n_weights, *_groups(model), x, wanted)


def jet(model: Model, x: Tensor) -> Jet | None:
    """It leaves out a trend that has a quadratic term."""
    if not calls.suit(x):
        return None
    (n, d), r = x.shape, model.mlp.n_inputs
    if d * d <= r * r + r * d + d:  # whichever form has fewer numbers
        curvature = Curvature(calls.paths_last(x, d, d))
    else:
        parts = (calls.paths_last(x, *shape) for shape in ((r, r), (r, d), (d,)))
        curvature = PooledCurvature(*parts)
    value, gradient = x.new_empty(n), x.new_empty(n, d)
    is_done = _run("model_jet", model, x, value, gradient, curvature.for_kernels())
    return Jet(value, gradient, curvature) if is_done else None


def _run(kernel: str, model: Model, x: Tensor, *results: calls.Argument) -> bool:
    return calls.run(kernel, *_groups(model), x, *results, work=len(x) * 2 * model.mlp.width)


def _groups(model: Model) -> tuple[calls.Group, calls.Group]:
    """They are kept apart, since an encoder may change with the time while the rest does not."""
    encoder = model.encoder
    return (
        _kept(model.mlp, model.tensors(), _model_group, model),
        _kept(encoder, encoder.tensors(), _encoder_group, model),
    )


def _kept(
    key: Part, tensors: list[Tensor | None], pack: Callable[[Model], calls.Group], model: Model
) -> calls.Group:
    """Packed again only when one of the `tensors` is replaced."""
    known = _PACKED.get(key)
    if not known or len(known.tensors) != len(tensors) or not all(map(is_, known.tensors, tensors)):
        known = _PACKED[key] = _Packed(tensors, pack(model))
    return known.group


def _model_group(model: Model) -> calls.Group:
    scaling, trend, transform, spline = model.scaling, model.trend, model.transform, model.spline
    none = scaling.centre[:0]
    linear = trend.linear if trend.linear is not None and trend.quadratic is None else none
    no_spline = transform.level, transform.level, none.expand(4, 0)
    return calls.group(
        "Model",
        *(scaling.positive, scaling.centre, scaling.spread),
        linear,
        *model.mlp.weights,
        *(transform.level, transform.scale, transform.limits),
        *((spline.start, spline.spacing, spline.table) if spline else no_spline),
    )


def _encoder_group(model: Model) -> calls.Group:
    encoder, like = model.encoder, model.scaling.centre
    if isinstance(encoder, Pooling):
        return calls.group("Pooling", *encoder.weights, encoder.signs)
    if isinstance(encoder, Projection):
        return calls.group("Projection", *torch.chunk(encoder.projection, 2, dim=1))
    if isinstance(encoder, Levels):
        return calls.group("Levels", encoder.axes, encoder.centres, encoder.widths)
    return calls.group("Levels", *(like.new_empty(0, size) for size in (len(like), 1, 1)))
