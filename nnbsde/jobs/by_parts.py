"""Learns the policy of a sum of problems that share their controls.

Under one policy the whole value is the sum of the parts' values. So each part is fitted on its own
few coordinates and dates, under the control that the sum of all the fits prefers.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from nnbsde.errors import NnbsdeError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.exploration.time_scales import time_scales
from nnbsde.groups.policy import policies_by_part
from nnbsde.heads.generic import named_head
from nnbsde.jobs.job import Job
from nnbsde.parts.head import SharedHead
from nnbsde.parts.journal import PartJournal, SharedJournal
from nnbsde.parts.policy import SummedPolicy, shared_size
from nnbsde.problem.base import side_for
from nnbsde.problem.check import check_problem
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import Key, Part, structure_of
from nnbsde.regression.backward import BackwardPass, Journal
from nnbsde.regression.interface import StepFit, Task
from nnbsde.regression.truncation import Truncation
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.estimate import TRIAL_PATHS
from nnbsde.simulation.grid import SAME_TIME
from nnbsde.simulation.randomization import TrainingPaths, training_paths
from nnbsde.simulation.survey import Survey, survey
from nnbsde.storage.checkpoint import journals

_PATH_BYTES = 2**27  # for the whole problem's paths, and as much for all the parts' together
# The share of the risk from which a part gets all of a setting, and the least that it gets.
_STEPS, _PATHS = (1 / 8, 3 / 16), (1 / 2, 1 / 5)
_FEWEST_STEPS = 24  # fewer save hardly any time, and cost accuracy
_NARROWING = 0.4  # of the width, as the paths go to none
_FEWEST_SUBSTEPS = 4  # with fewer, the bracket would need a finer pass of its own


def learn_by_parts(job: Job, keeps_known: bool = False) -> tuple[TrainingPaths, SummedPolicy]:
    """A part that the job's precedent has starts from its fits or, if `keeps_known`, keeps them."""
    parts, surveyed = structure_of(job.problem).parts(), survey(job, None)
    # The parts see each other on paths from today's state. Queries need the range of wider ones.
    paths, wider = (_whole_paths(job, surveyed, *each) for each in ((0, _PATH_BYTES), (1, 0)))
    head_name, stopping = job.regressor.best_head(paths), Stopping(job.problem, job.size.noise)
    head = named_head(head_name, job.problem)
    task = Task(job.problem, job.sign, head_name, head, Truncation(), stopping, survey=surveyed)
    known = policies_by_part(job.precedent)
    policies = {i: known[p.key] for i, p in enumerate(parts) if keeps_known and p.key in known}
    journal = journals(job, job.checkpoint, job.is_derived)(wider, "parts")
    passes = _started(
        job, parts, [i for i in range(len(parts)) if i not in policies], known, journal
    )
    # Steps go by their ends, last first, so that every other part has a fit for that moment.
    steps = sorted((-t, i) for i, each in passes.items() for t in each.paths.times[1:])
    left = len(steps)
    for minus_end, together in groupby(steps, key=itemgetter(0)):
        end = -minus_end
        fits = {i: _fit_before(each, end) for i, each in passes.items()}
        fits |= {i: p.fit_at(end - SAME_TIME) for i, p in policies.items() if end <= p.times[-1]}
        states = paths.at(bisect_left(paths.times, end) - 1)[0]
        for _, number in together:
            others = [(parts[i], fit) for i, fit in fits.items() if fit and i != number]
            backward, left = passes[number], left - 1
            stream = backward.plan.workers.stream(Purpose.PARTS, left)
            shared = SharedHead(parts[number], task, shared_size(parts), others, states, stream)
            losses = _fitted_under(shared, backward).losses
            job.monitor.backward_step(left, len(steps), losses.curve[-1:], losses.held_out)
    policies |= {i: FeedbackPolicy(each.learned()) for i, each in passes.items()}
    return wider, SummedPolicy(task, paths.times, parts, [policies[i] for i in range(len(parts))])


def _fitted_under(head: SharedHead, backward: BackwardPass) -> StepFit:
    """Its next fit, which does not keep the head and so the states."""
    alone = backward.task
    backward.task = replace(alone, head=head, is_part=True)
    try:
        backward.fit_next()
    except NnbsdeError as error:
        raise error.within(head.part.label) from None
    backward.task = alone
    backward.fits[-1] = backward.regressor.moved(backward.fits[-1], alone, 0.0)
    return backward.fits[-1]


def settings_for(share: float, n_states: int, settings: Settings) -> Settings:
    """For a part with this `share` of all the parts' risk. Many small errors average out."""
    steps = min(max(share / _STEPS[0], _STEPS[1]), 1)
    rest = min(max(share * min(n_states, 2) / _PATHS[0], _PATHS[1]), 1)  # one needs few paths
    return replace(
        settings,
        n_steps=max(round(steps * settings.n_steps), min(settings.n_steps, _FEWEST_STEPS)),
        n_paths=max(round(rest * settings.n_paths), min(settings.n_paths, TRIAL_PATHS)),
        width=round((1 - _NARROWING * (1 - rest)) * settings.width),
        first_iterations=math.ceil(rest * settings.first_iterations),
        iterations=max(round(rest * settings.iterations), 1),
    )


def with_fewer_substeps(settings: Settings, times: Sequence[float]) -> Settings:
    """Many parts' events leave short steps."""
    wanted = round(settings.n_substeps * settings.n_steps / len(times))
    return replace(settings, n_substeps=min(settings.n_substeps, max(wanted, _FEWEST_SUBSTEPS)))


def job_of(part: Part, number: int, job: Job, settings: Settings) -> Job:
    """On the side that is the worst for that quantity of it, and with streams of its own."""
    workers = replace(job.workers, part=number + 1)
    side = side_for(part.quantity, job.side)
    size = check_problem(part.problem, workers)
    regressor = replace(job.regressor, settings=settings)
    return Job(part.problem, side, size, settings, workers, job.memory, Monitor(), regressor)


def _whole_paths(job: Job, surveyed: Survey, spread: float, path_bytes: float) -> TrainingPaths:
    """The parts have the fine dates, so these have half as many, and half of the paths."""
    s = job.settings
    s = replace(s, n_paths=-(-s.n_paths // 2), dispersion=spread * s.dispersion)
    plan = _with_room(replace(job, settings=s), path_bytes)
    return training_paths(plan, -(-s.n_steps // 2), None, surveyed)


def _started(
    job: Job,
    parts: Sequence[Part],
    numbers: Sequence[int],
    known: Mapping[Key, FeedbackPolicy],
    journal: Journal | None,
) -> dict[int, BackwardPass]:
    """The passes of the parts with these `numbers`."""
    jobs = {i: job_of(parts[i], i, job, job.settings) for i in numbers}
    jobs = {i: replace(own, time_scales=time_scales(own)) for i, own in jobs.items()}
    surveys = {i: survey(own, None) for i, own in jobs.items()}
    risks = {i: abs(parts[i].quantity) * min(each.deviation, 1e100) for i, each in surveys.items()}
    total, paths, passes = sum(risks.values()) or 1, {}, {}
    for i in numbers:
        own = jobs[i].with_settings(
            settings_for(risks[i] / total, len(parts[i].states), job.settings)
        )
        jobs[i] = own = _with_room(own, _PATH_BYTES / len(numbers))
        paths[i] = training_paths(own, own.settings.n_steps, None, surveys[i])
    shared = journal and SharedJournal(journal, sum(len(each.times) - 1 for each in paths.values()))
    for i, own in jobs.items():
        earlier, regressor = known.get(parts[i].key), own.regressor
        regressor = regressor.started_from(earlier.times, earlier.fits) if earlier else regressor
        own_journal = PartJournal(shared, i) if shared else None
        passes[i] = backward = BackwardPass(own, regressor, paths[i], own_journal)
        # Zero noise is the whole problem's to choose.
        backward.task = replace(backward.task, stopping=Stopping(own.problem, own.size.noise))
    return passes


def _with_room(job: Job, path_bytes: float) -> Job:
    """Paths that take more are simulated again when they are needed."""
    free = job.memory.needed + min(path_bytes, job.memory.room_for_paths)
    return replace(job, memory=replace(job.memory, free=free))


def _fit_before(backward: BackwardPass, t: float) -> StepFit | None:
    """Of its fits so far, the one that suits the moment before `t` best."""
    times, fits, problem = backward.paths.times, backward.fits, backward.task.problem
    if not fits or t > problem.horizon:
        return None
    first = len(times) - 1 - len(fits)
    start, end = times[first : first + 2]
    if len(fits) > 1 and end - t < t - start and end not in problem.event_times:
        return fits[-2].at(t)
    return fits[-1].at(t)
