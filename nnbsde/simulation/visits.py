"""Moves some training paths to where an impulse or a rare jump leads, as a fit is asked there."""

import math

from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.constraints import allowed
from nnbsde.problem.impulses import Intervene, impulse_of, offers_impulse
from nnbsde.problem.jumps import jumps_of
from nnbsde.problem.mixins import WithImpulses, WithJumps
from nnbsde.runtime.streams import Stream

_RANDOM = 1.0  # moves a path over the horizon, of either kind
# A path follows its guide's impulse this many times as fast as the horizon passes. If it did so at
# once, no fit would see what waiting is worth.
_GUIDED = 8.0
_LONGEST_RUN = 4


def displaced(
    problem: ControlProblem,
    t: float,
    end: float,
    x: Tensor,
    a: Tensor,
    intervene: Intervene | None,
    stream: Stream,
) -> Tensor:
    """The states (n, d) from which the step to `end` starts."""
    share = (end - t) / problem.horizon

    def happens(times: float) -> Tensor:
        return stream.uniform(len(x)) < -math.expm1(-times * share)

    if isinstance(problem, WithJumps) and len(rows := happens(_RANDOM).nonzero()[:, 0]):
        x = x.index_copy(0, rows, _after_a_run(problem, t, x[rows], a[rows], stream))
    if isinstance(problem, WithImpulses) and offers_impulse(problem, t):
        share = share if problem.impulse_times is None else 1 / len(problem.impulse_times)
        if intervene and (guided := intervene(t, x)):
            x = guided.only(happens(_GUIDED)).state
        sizes = problem.impulses.sample(len(x), stream, 0.0, 0.0)
        x = impulse_of(problem, t, x, sizes).only(happens(_RANDOM)).state
    return x


def _after_a_run(problem: WithJumps, t: float, x: Tensor, a: Tensor, stream: Stream) -> Tensor:
    """Of a few jumps of one kind, which a policy that leans against them would seldom allow."""
    kinds, lengths = stream.uniform(len(x)), stream.integers(_LONGEST_RUN, len(x))
    for number in range(_LONGEST_RUN):
        states = jumps_of(problem, t, x, allowed(problem, t, x, a, 0.0)).states
        which = (kinds * states.shape[1]).long().clamp_max(states.shape[1] - 1)
        x = states[range(len(x)), which].where((number <= lengths)[:, None], x)
    return x
