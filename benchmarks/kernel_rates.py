"""Each main kernel on one thread, against its torch code and against the machine's peak."""

import os
import timeit
from collections.abc import Callable
from typing import Annotated
from unittest.mock import patch

import torch
from common import Benchmark, table

from nnbsde.kernels import calls, library
from nnbsde.kernels.compiler.arrays import Array, blocks
from nnbsde.kernels.compiler.control import span
from nnbsde.kernels.compiler.values import FUNCTION, LANES, Variable
from nnbsde.regression.gauss_newton import damped_step, mean_products
from nnbsde.regression.model.encoders import Encoder
from nnbsde.regression.model.mlp import MLP
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.randomization import Region

_PATHS, _STATES, _WIDTH, _ROUNDS = 4096, 4, 18, 1000
_TANH = 27  # operations, as the kernels compute it


def multiply_and_add(x: Annotated[Array, "n"], counts: Annotated[Array, "n"]) -> None:
    """Does nothing but that, in registers, and counts its operations for each path."""
    for block in blocks(x.shape[0]):
        factor = block.read(x)[()]
        sums = [Variable(float(i)) for i in range(FUNCTION.get().n_sums)]
        for _ in span(_ROUNDS):
            for each in sums:
                each.set(each * factor + factor)
        block.write(counts, sum(sums) * 0 + 2 * _ROUNDS * len(sums))


def kernel_rates(bench: Benchmark) -> str:
    torch.set_num_threads(1)
    workers, d, width = Workers(), _STATES, _WIDTH
    stream = workers.stream(Purpose.PROBE)
    region = Region(None, None, torch.ones(d) > 0, torch.zeros(d), torch.ones(d))
    model = ValueModel.untrained(region, Encoder(), MLP.random(d, width, stream))
    model.mlp.readout += stream.normal(width)
    x = stream.normal(_PATHS, d).exp()
    wanted, p = stream.normal(_PATHS), model.n_weights
    equations = mean_products(model.products(x, wanted), workers)
    layers = 2 * width * (d + width)
    value = layers + 2 * width * _TANH
    jet = value + layers + 2 * d * width * (width + d + 3)
    jobs = {  # with their floating-point operations
        "value": (lambda: model(x), _PATHS * value),
        "value, gradient and Hessian": (lambda: model.jet(x), _PATHS * jet),
        "Jacobian and Gram matrix": (
            lambda: mean_products(model.products(x, wanted), workers),
            _PATHS * (value + layers + p + p * p),
        ),
        # In 64 bits, an operation takes the room of two.
        "damped step": (lambda: damped_step([x[:p, 0] * 0], equations, float, 1, 1), 2 * p**3 / 3),
    }
    peak, lines = _peak(), []
    for name, (job, operations) in jobs.items():
        seconds = _seconds(job)
        with patch.dict(os.environ, NNBSDE_KERNELS="off"):
            ratio = _seconds(job) / seconds
        lines.append([name, f"{ratio:.1f}", f"{operations / seconds / peak:.0%}"])
    sizes = f"{_PATHS:,} paths, {d} states and {p} weights. The peak was {peak / 1e9:.0f} GFLOP/s."
    return f"{table('kernel | times faster than torch | share of the peak', lines)}\n\n{sizes}"


def _peak() -> float:
    """Floating-point operations a second."""
    x, counts = torch.full((64 * LANES,), 0.5), torch.empty(64 * LANES)
    own = library.Library(library.compiled([multiply_and_add]))
    with patch.object(library, "function", own.function):
        seconds = _seconds(lambda: calls.run("multiply_and_add", x, counts))
    return float(counts.sum()) / seconds


def _seconds(job: Callable[[], object]) -> float:
    return min(timeit.repeat(job, number=5, repeat=40)) / 5
