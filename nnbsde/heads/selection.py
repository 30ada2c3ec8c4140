"""Picks the most exact head that an objective's structure allows, by trying it out."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nnbsde.heads.constrained import on_whole_box
from nnbsde.heads.generic import LARGEST_QUADRATIC, quadratic_model, search_head
from nnbsde.heads.lattice import other_peak
from nnbsde.heads.newton import newton_head
from nnbsde.heads.objective import Hamiltonian, Objective
from nnbsde.heads.slopes import slopes_head
from nnbsde.problem.controls import Box, ControlSet
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import PROBE_PATHS
from nnbsde.simulation.randomization import TrainingPaths

_EXACT_QUADRATIC = 2  # controls; with more, that head is exact only if no bound binds
# Climbers are compared on this share of the states, since the fit is poor at the rest. A miss below
# the second share of what a poor control loses comes from where each of them stops.
_MOST_STATES, _TOLERATED_MISS = 0.95, 0.02


def probe_dates(paths: TrainingPaths) -> list[tuple[float, Tensor, Tensor]]:
    """A few of the training paths' (t, X, I), early, midway and late."""
    last = len(paths.times) - 2
    dates = [(paths.times[i], *paths.at(i)) for i in sorted({0, last // 4, last // 2, last})]
    return [(t, x[: PROBE_PATHS // 2], a[: PROBE_PATHS // 2]) for t, x, a in dates]


def probe_hamiltonians(paths: TrainingPaths) -> list[Objective]:
    """Hamiltonians of random value functions. The derivatives' sizes span many decades, so that
    on some path each term stands out against the others, whatever the problem's units."""
    stream = paths.workers.stream(Purpose.PROBE, 1)
    probes: list[Objective] = []
    for t, x, _ in probe_dates(paths):
        n, d = x.shape
        value, slope, second = (10 ** (40 * stream.uniform(3, n) - 28)).unbind()
        core = stream.normal(n, 2, 2) * second[:, None, None]
        curvature = Curvature(core + core.mT, stream.normal(n, 2, d), torch.zeros_like(x))
        jet = Jet(stream.normal(n) * value, stream.normal(n, d) * slope[:, None], curvature)
        objective = Hamiltonian(paths.problem, 1.0, t, x, jet)
        probes.append(on_whole_box(paths.problem, t, objective, paths.controls_at(t)))
    return probes


def select_head(probes: Sequence[Objective], controls: ControlSet, workers: Workers) -> str:
    """The name of the head to use for objectives like `probes`."""
    if not isinstance(controls, Box) or torch.equal(controls.low, controls.high):
        return "enumeration"
    stream = workers.stream(Purpose.PROBE, 2)
    # One control is quicker without autograd; many are quicker with it.
    names = ["quadratic"] if controls.dim == 1 else ["separable", "quadratic"]
    for name in names[: 2 if controls.dim <= LARGEST_QUADRATIC else 1]:
        holds = all(_explains(name, probe, controls, stream) for probe in probes)
        if workers.reduce(workers.tensor(float(holds)), "min"):
            return name
    return "search"


def hamiltonian_head(paths: TrainingPaths) -> str:
    """The head for a value's derivatives. Steered controls mostly lie inside the box, and where no
    head is exact there, it is the climber that exploration found the better."""
    if structure_of(paths.problem).own_head():
        return "problem"
    controls = paths.controls_at(0.0) if paths.steering else paths.problem.controls
    name = select_head(probes := probe_hamiltonians(paths), controls, paths.workers)
    if name == "search" and isinstance(paths.problem, WithJumps):  # each trial is dear there
        stream = paths.workers.stream(Purpose.PROBE, 8)
        if not paths.workers.anywhere(not all(_suits_slopes(p, controls, stream) for p in probes)):
            return "slopes"
    is_exact = name != "search" and (name != "quadratic" or controls.dim <= _EXACT_QUADRATIC)
    return paths.steering.climber if paths.steering and not is_exact else name


def better_climber(objectives: Sequence[tuple[Objective, ControlSet]], workers: Workers) -> str:
    """Newton's method, unless a wide search finds higher peaks, as it may if there are several."""
    missed, spread = workers.tensor(0.0), workers.tensor(0.0)
    for objective, controls in objectives:
        poor = (
            (controls.usual + (controls.high - controls.low) / 8)
            .to(objective.x)
            .expand(len(objective.x), -1)
        )
        tried = poor, newton_head(objective, controls), search_head(objective, controls)
        start, local, wide = (objective(controls.project(a)) for a in tried)
        missed = missed + (wide - local).clamp_min(0).nan_to_num().quantile(_MOST_STATES)
        spread = spread + (torch.fmax(wide, local) - start).nan_to_num().quantile(_MOST_STATES)
    missed, spread = workers.mean(torch.stack([missed, spread]))
    return "search" if missed > _TOLERATED_MISS * spread else "newton"


def controls_with_peaks(
    objectives: Sequence[tuple[Objective, ControlSet]], workers: Workers
) -> Tensor:
    """Which controls (k,) often have a second peak, to which no climb leads."""
    shares = []
    for objective, controls in objectives:
        a = newton_head(objective, controls)
        shares.append((other_peak(objective, controls, a) != a).to(a).mean(0))
    return workers.mean(torch.stack(shares).mean(0)) > 1 - _MOST_STATES


def _suits_slopes(objective: Objective, box: ControlSet, stream: Stream) -> bool:
    """Whether no control changes another's slope, and that head then finds what a search does."""
    one, other = (box.sample(len(objective.x), stream, 0.0, 0.0) for _ in range(2))
    is_kept = stream.uniform(*one.shape) < 0.5
    (poor, slope), mixed = (
        objective.with_slope(one),
        objective.with_slope(one.where(is_kept, other)),
    )
    is_apart = (slope - mixed[1]).abs() * is_kept <= _TOLERATED_MISS * slope.abs().amax(1, True)
    own, wide = (objective(head(objective, box)) for head in (slopes_head, search_head))
    is_found = wide - own <= _TOLERATED_MISS * (wide - poor) + CANCELLATION * wide.abs()
    return bool((is_apart.all(1) & is_found).float().mean() > _MOST_STATES)


def _explains(name: str, objective: Objective, box: Box, stream: Stream) -> bool:
    """Whether the model behind head `name` reproduces `objective` at random controls."""
    low, high = box.low.to(objective.x), box.high.to(objective.x)
    trials = torch.stack([box.sample(len(objective.x), stream, 0.0, 0.0) for _ in range(6)])
    actual = torch.stack([objective(a) for a in trials])
    if name == "separable":
        slope, curvature = objective.parabolas(low, high)
        model = (trials * (slope if curvature is None else slope + curvature * trials / 2)).sum(2)
    else:
        _, slope, curvature = quadratic_model(objective, low, high)
        unit = (2 * trials - low - high) / (high - low).clamp_min(1e-30)
        model = (unit * (slope + (curvature * unit[:, :, None]).sum(3) / 2)).sum(2)
    rounding = 100 * torch.finfo(actual.dtype).eps * actual.abs().amax(0)
    return bool(((actual - model).std(0) <= 1e-3 * actual.std(0) + rounding).all())
