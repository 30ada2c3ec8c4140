"""Trains a `PolicyModule` on a solution's choices, and measures what the imitation loses.

The policy itself has a network for each date and a search over the controls, which no graph holds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass
from nnbsde.export.module import Choice, PolicyModule
from nnbsde.problem.check import start_states
from nnbsde.problem.constraints import has_control_bounds
from nnbsde.problem.endless import is_cut_off
from nnbsde.problem.impulses import impulse_of, offers_impulse
from nnbsde.problem.mixins import WithConstraints, WithImpulses
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Estimate, Means
from nnbsde.simulation.grid import kink_times
from nnbsde.simulation.rollout import Decision, Rollout
from nnbsde.storage.solution_file import SolutionRecord

_EXAMPLES, _BATCH, _LEARNING_RATE = 2**17, 1024, 0.01
_LIVELIER = 1.5  # times the noise, on half of the paths, so that it also learns the way back


class _Examples(NamedTuple):
    t: Tensor  # (n,)
    x: Tensor  # (n, d)
    control: Tensor  # (n, k)
    is_offered: Tensor  # (n,): an impulse
    acts: Tensor  # (n,)
    size: Tensor  # (n, j)


def imitation(
    record: SolutionRecord, n_iterations: int, n_paths: int, workers: Workers
) -> PolicyModule:
    policy, stream = record.policy, workers.stream(Purpose.BATCHES)
    problem, examples = policy.task.problem, _examples(record, workers)
    impulse = None
    if isinstance(problem, WithImpulses):
        made = examples.size[examples.acts] if examples.acts.sum() > 1 else examples.size
        impulse = Choice(problem.impulses, made), problem.impulses
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(workers.seed)
        module = PolicyModule(
            examples.x,
            record.is_positive,
            [] if is_cut_off(problem) else kink_times(problem)[1:],
            {t: problem.controls_at(t) for t in (0.0, *problem.event_times) if t < problem.horizon},
            _own_bounds(policy, examples.x),
            Choice(problem.controls, examples.control),
            impulse,
        )
    with torch.enable_grad():
        _train(module, examples, n_iterations, stream)
    module.requires_grad_(False).eval()
    module.loss = _loss(record, module, n_paths, workers)
    return module


def _examples(record: SolutionRecord, workers: Workers) -> _Examples:
    """The states of living paths, before any impulse."""
    policy, problem = record.policy, record.policy.task.problem
    n, found, stream = max(_EXAMPLES // len(policy.times), 64), [], workers.stream(Purpose.DISPLAY)
    scale = torch.ones(n, 1).to(record.low)
    scale[::2] = _LIVELIER

    def noise(t: float, end: float) -> Tensor:
        return scale * stream.normal(n, record.n_noises) * (end - t) ** 0.5

    rollout, x = Rollout(problem, policy.times, policy.decide), start_states(problem, n, workers)
    for step in rollout.steps(x, noise):
        t, made, alive = step.start, step.decision.impulse, step.weight > 0
        x = (made.start if made else step.x)[alive]
        if not len(x):
            break
        impulse = policy.impulse(t, x, (step.end - t) / record.settings.n_substeps)
        ones = torch.ones_like(x[:, 0])
        own = (
            (ones > 0, impulse.acts, impulse.size)
            if impulse
            else (ones < 0, ones < 0, _no_move(policy, x))
        )
        found.append((t * ones, x, policy(t, x), *own))
    return _Examples(*map(torch.cat, zip(*found, strict=True)))


def _no_move(policy: FeedbackPolicy, x: Tensor) -> Tensor:
    problem = policy.task.problem
    return x.new_zeros(len(x), problem.impulses.dim if isinstance(problem, WithImpulses) else 0)


def _own_bounds(
    policy: FeedbackPolicy, x: Tensor
) -> Callable[[Tensor], tuple[Tensor, Tensor]] | None:
    if not has_control_bounds(problem := policy.task.problem):
        return None
    assert isinstance(problem, WithConstraints)

    def bounds(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        low, high = (torch.as_tensor(end).to(x) for end in problem.control_bounds(t, x))
        return low, high

    first = bounds(0.0, x[:256])
    if not all(all(map(torch.equal, first, bounds(t, x[:256]))) for t in policy.times[:-1]):
        raise InputError("a module cannot hold control_bounds that depend on t; make t a state")
    return partial(bounds, 0.0)


def _train(module: PolicyModule, examples: _Examples, n_iterations: int, stream: Stream) -> None:
    optimizer = torch.optim.Adam(module.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, n_iterations)
    for _ in range(n_iterations):
        rows = stream.integers(len(examples.t), _BATCH)
        t, x, control, is_offered, acts, size = (each[rows] for each in examples)
        first, *others = module.outputs(t, x)
        loss = module.control.losses(first, control, *module.bounds(t, x)).mean()
        if module.impulse:
            wrong = torch.nn.functional.softplus(others[0][:, 0] * (1 - 2 * acts.to(x)))
            missed = module.impulse.losses(others[1], size, *module.impulse_ends)
            loss = loss + (wrong * is_offered + missed * acts).sum() / is_offered.sum().clamp_min(1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def _loss(record: SolutionRecord, module: PolicyModule, n_paths: int, workers: Workers) -> Estimate:
    """On the same fresh paths. Any stopping is the solution's own under both."""
    policy, problem = record.policy, record.policy.task.problem

    def decide(t: float, end: float, x: Tensor) -> Decision:
        now, controls = x.new_full((len(x),), t), problem.controls_at(t)
        if module.impulse is None:
            return policy.decide(t, end, x, controls.project(module(now, x)))
        _, acts, size = module(now, x)
        made = impulse_of(problem, t, x, size).only(acts) if offers_impulse(problem, t) else None
        x = made.state if made else x
        return Decision(controls.project(module(now, x)[0]), exit=policy.exit(t, x), impulse=made)

    own, x = (
        policy_pass(policy, record.settings, record.n_noises),
        start_states(problem, n_paths, workers),
    )
    best, imitated = (
        each.totals(x, workers.stream(Purpose.COMMON))
        for each in (own, replace(own, decide=decide))
    )
    means = Means()
    means.add(policy.task.sign * (best - imitated))
    return means.surest(workers)
