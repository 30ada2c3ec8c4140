"""Finds the members of a user's class that look meant for the solver, which never calls them."""

import dis
from collections.abc import Mapping
from functools import lru_cache
from inspect import unwrap
from types import CodeType
from typing import Any

from nnbsde.problem.base import ControlProblem, defines, is_simulator
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.mixins import ATTRIBUTES_OF, FUNCTIONS_OF, WithJumps, mixins_of
from nnbsde.spelling import is_misspelling

# What textbooks and other libraries call each member.
_SYNONYMS = {
    "initial_state": "x0 x_0 x_init init_state initial_value initial_condition start_state",
    "horizon": "T maturity terminal_time final_time time_horizon",
    "controls": "control_set control_space control_bounds action_space actions",
    "side": "sense direction minimize minimise maximize maximise objective mode goal",
    "drift": "mu b drift_coefficient drift_fn",
    "diffusion": "sigma vol volatility diffusion_coefficient diffusion_fn",
    "terminal_reward": """terminal_cost terminal_payoff terminal_value terminal_utility terminal
        terminal_condition terminal_loss terminal_penalty final_reward final_cost payoff g""",
    "running_reward": """running_cost running_payoff running_utility running_profit running_gain
        running_loss running_penalty running stage_cost stage_reward instantaneous_cost flow_reward
        instantaneous_reward flow_cost control_cost cost_rate reward_rate reward cost utility
        lagrangian source f""",
    "discount_rate": "discount discounting discount_factor interest_rate risk_free_rate rate",
    "driver": "generator bsde_driver bsde_generator nonlinearity",
    "transition": "step next_state dynamics exact_step",
    "n_noises": "n_noise num_noises noise_dim dim_noise n_shocks",
    "decision_times": "decision_dates control_times control_dates",
    "positive_states": "positive is_positive nonnegative_states log_states",
    "event_times": "event_dates jump_times payment_times payment_dates",
    "event": "on_event at_event jump",
    "survival": "survival_probability survival_prob survive alive barrier knock_out",
    "stop_reward": """stopping_reward stop_payoff stopping_payoff stop_value
        exercise_value exercise_reward exercise_payoff exercise early_exercise obstacle""",
    "controls_at": "admissible_controls control_set_at",
    "state_names": "state_labels",
    "control_names": "control_labels",
    "distance_to_exit": "distance_to_boundary boundary_distance in_domain is_inside domain",
    "exit_reward": "exit_cost exit_payoff boundary_reward boundary_cost ruin_penalty",
    "control_bounds": "allowed_controls feasible_controls control_limits",
    "state_bounds": "state_limits state_constraints",
    "impulse": "intervention intervention_cost impulse_cost switching_cost switch_cost",
    "impulses": "impulse_set",
    "impulse_times": "impulse_dates intervention_times",
    "date_reward": "date_cost",
    "whole_states": "integer_states discrete_states",
    "jump_rates": "jump_rate jump_intensity jump_intensities intensities arrival_rates",
    "jump_sizes": "jump_size",
    "jump_rewards": "jump_reward jump_cost",
    "stop_cost": "stopping_cost",
}
_MIXIN_OF = {
    name: mixin
    for members in (FUNCTIONS_OF, ATTRIBUTES_OF)
    for mixin, names in members.items()
    for name in names
}
_FUNCTIONS = {
    name for name in _SYNONYMS if callable(getattr(_MIXIN_OF.get(name, ControlProblem), name, None))
}
_MAY_BE_NUMBERS = (_SYNONYMS.keys() - _FUNCTIONS) | {"drift", "diffusion", "discount_rate"}
_MAY_BE_NUMBERS |= set(FUNCTIONS_OF[WithJumps])
_OF_SIMULATORS = ("n_noises", "decision_times")
_HINTS = {
    "side": ' as "upper" or "lower"',
    "running_reward": '; to minimise a cost, also set side = "lower"',
}


def near_misses(problem: ControlProblem) -> dict[str, str]:
    """Each such name, with the real member. One that the user's own code reads is a helper."""
    classes = [cls for cls in type(problem).__mro__ if cls not in (ControlProblem, object)]
    instance, own = vars(problem), [vars(cls) for cls in classes if _is_users(cls)]
    members = _members_of(problem)
    stated = {*instance, *(name for name in _FUNCTIONS & members if defines(problem, name))}
    # A class of nnbsde puts attributes on the instance too, and reads them itself.
    read = _names_read([instance, *map(vars, classes)], members)
    found = _near_misses_in(instance, stated, read | members)
    for names in own:
        found |= _near_misses_in(
            names, set(names), _names_read([instance, *own], members) | members
        )
    if is_simulator(problem):
        return found
    return {name: member for name, member in found.items() if member not in _OF_SIMULATORS}


def _members_of(problem: ControlProblem) -> set[str]:
    """The names that the solver reads from it."""
    added = (FUNCTIONS_OF[m] + ATTRIBUTES_OF.get(m, ()) for m in mixins_of(problem))
    return (_SYNONYMS.keys() - _MIXIN_OF).union(*added)


def _near_misses_in(names: Mapping[str, Any], beside: set[str], read: set[str]) -> dict[str, str]:
    found = {}
    for name, value in names.items():
        if name in read or name.startswith("__") or value is None:
            continue
        if callable(value) and any(value is names.get(member) for member in _FUNCTIONS - {name}):
            continue  # as after running_reward = running_cost
        # A number beside the real member, as `T` beside `horizon`, is only a parameter.
        member = _member_meant(name, value)
        if member and (callable(value) or member == name or member not in beside):
            found[name] = member
    return found


def near_miss_warnings(problem: ControlProblem) -> list[str]:
    owner, members = type(problem).__name__, _members_of(problem)

    def fix(name: str, member: str) -> str:
        steps = [f"call it that{_HINTS.get(member, '')}"] * (name != member)
        steps += [] if member in members else [f"inherit from nnbsde.{_MIXIN_OF[member].__name__}"]
        return ", and ".join(steps)

    found = [
        f"{owner}.{name} is never used, so it does not count in this problem. "
        f"If you mean {member}, {fix(name, member)}."
        for name, member in near_misses(problem).items()
    ]
    if getattr(problem, "decision_times", None) is not None and not is_simulator(problem):
        spaces = [vars(problem), *map(vars, filter(_is_users, type(problem).__mro__))]
        if "decision_times" not in _names_read(spaces, members):
            found.append(
                f"{owner}.decision_times is never used, since a problem with a drift and a "
                "diffusion is controlled at all times. State it by transition and n_noises alone."
            )
    return found


def _member_meant(name: str, value: Any) -> str | None:
    if name in _MIXIN_OF:
        return name if callable(value) or name in _MAY_BE_NUMBERS else None
    if isinstance(value, ControlSet):
        return "controls"
    for member, synonyms in _SYNONYMS.items():
        for word in (member, *synonyms.split()):
            if word == member or "_" in word:
                if is_misspelling(name, word):
                    return member
            # A single word is weaker evidence: `steps` is no `step`, and `cost = 0.1` no function.
            elif name == word and (callable(value) or member in _MAY_BE_NUMBERS):
                return member
    return None


def _is_users(cls: type) -> bool:
    return cls.__module__.partition(".")[0] not in ("nnbsde", "torch", "builtins")


def _names_read(spaces: list[Mapping[str, Any]], members: set[str]) -> set[str]:
    """The attributes that the real members read, directly or through the helpers that they call."""
    read: set[str] = set()
    pending = [*members, "__init__", "__post_init__"]
    while pending:
        name = pending.pop()
        for member in (space[name] for space in spaces if name in space):
            new = _attributes_in(_code_of(member)) - read
            read |= new
            pending += new
    return read


def _code_of(member: Any) -> CodeType | None:
    for wrapper in ("fget", "func", "__func__"):  # properties, partials and static methods
        member = getattr(member, wrapper, member)
    return getattr(unwrap(member), "__code__", None) if callable(member) else None


@lru_cache(maxsize=1024)  # a problem is checked several times in a run
def _attributes_in(code: CodeType | None) -> frozenset[str]:
    found: set[str] = set()
    for step in dis.get_instructions(code) if code else ():
        if isinstance(step.argval, CodeType):
            found |= _attributes_in(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
            found.add(step.argval)
    return frozenset(found)
