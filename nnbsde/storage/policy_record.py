"""A policy as tensors and plain values, and back."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.heads.generic import named_head
from nnbsde.parts.policy import SummedPolicy
from nnbsde.problem.base import ControlProblem, side_for, sign_of
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import structure_of
from nnbsde.problem.trust_region import TrustRegion, WholeSet
from nnbsde.regression.backward import Learned
from nnbsde.regression.choice import OwnModels, regressor_for
from nnbsde.regression.interface import Task
from nnbsde.regression.truncation import Truncation
from nnbsde.runtime.settings import Settings
from nnbsde.simulation.mixture import NoiseMixture
from nnbsde.simulation.survey import Survey


def record_policy(policy: FeedbackPolicy, x: Tensor, a: Tensor) -> dict[str, Any]:
    """`x` (m, d) and `a` (m, k) are typical states and controls."""
    stopping = policy.task.stopping
    stored = {"times": list(policy.times), "n_noises": stopping.n_noises}
    if isinstance(policy, GroupedPolicy):
        groups = [
            record_policy(each, x[:, group.states], a[:, group.controls])
            | {"members": group.members}
            for group, each in zip(policy.split.groups, policy.policies, strict=True)
        ]
        return stored | {"groups": groups}
    if isinstance(policy, SummedPolicy):
        pairs = zip(policy.parts, policy.policies, strict=True)
        own = [record_policy(each, x[:, part.states], a[:, part.controls]) for part, each in pairs]
        fits: dict[str, Any] = {"parts": own}
    else:
        fits = {"fits": [fit.state() for fit in policy.fits]}
    return stored | {
        "basis": policy.regressor.record(x, a),  # format 1's name for any regressor's own part
        **fits,
        "head": policy.task.head_name,
        "truncation": asdict(policy.task.truncation),
        "stopping": (stopping.sign, stopping.has_zero_noise, stopping.has_peaks, stopping.crossing),
        "span": vars(policy.task.trust_region),  # format 2's name for it
        "survey": asdict(policy.task.survey),
    }


def restore_policy(
    stored: dict[str, Any],
    problem: ControlProblem,
    side: str,
    settings: Settings,
    own: OwnModels | None = None,
) -> FeedbackPolicy:
    if "groups" in stored:
        split = structure_of(problem).split([each["members"] for each in stored["groups"]])
        if split is None:
            raise InputError("this solution is of a contract; give a Contract as its problem")
        policies = [
            restore_policy(each, group.problem, side_for(group.factor, side), settings)
            for group, each in zip(split.groups, stored["groups"], strict=True)
        ]
        return GroupedPolicy(problem, stored["times"], stored["n_noises"], split, policies)
    regressor = regressor_for(settings, own or OwnModels()).reopened(stored["basis"])
    head, truncation = named_head(stored["head"], problem), Truncation(**stored["truncation"])
    stopping = Stopping(problem, stored["n_noises"], *stored.get("stopping", ()))
    region = TrustRegion(**stored["span"]) if stored.get("span") else WholeSet()
    mixture = (surveyed := stored.get("survey", {})).get("mixture")
    survey = Survey(**surveyed | {"mixture": mixture and NoiseMixture(**mixture)})
    task = Task(problem, sign_of(side), stored["head"], head, truncation, stopping, region, survey)
    if "parts" in stored:
        parts = structure_of(problem).parts()
        policies = [
            restore_policy(each, part.problem, side_for(part.quantity, side), settings)
            for part, each in zip(parts, stored["parts"], strict=True)
        ]
        return SummedPolicy(task, stored["times"], parts, policies)
    fits = [regressor.restore(task, state) for state in stored["fits"]]
    return FeedbackPolicy(Learned(task, regressor, stored["times"], fits))
