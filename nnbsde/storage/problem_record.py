"""Stores the problem inside a solution file, which may hold no code.

One of nnbsde's own problems is stored as its *recipe*: the name of its kind, and its arguments.
A function that a user wrote is stored as a *tape* of the tensor operations that it performs.
A tape fixes the time, so a function of time gets one tape for each training date. That is
enough to answer queries, but not to simulate on a finer grid.

What was stored is restored at once, and must have the fingerprint of the problem that was solved.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from torch import Tensor

from nnbsde.errors import InputError, NnbsdeError, already_warned
from nnbsde.problem.base import ControlProblem, decision_times, defines, is_simulator
from nnbsde.problem.calls import FUNCTIONS, added_functions, is_users, users_functions
from nnbsde.problem.controls import Box, ControlSet, FiniteSet, finite_tensor
from nnbsde.problem.endless import MARK, cut_off, is_cut_off
from nnbsde.problem.mixins import ATTRIBUTES_OF, FUNCTIONS_OF, WithExit, mixins_of
from nnbsde.problem.structure import is_bundled, rebuilt, recipe_of, structure_of
from nnbsde.runtime.tape import record, replay
from nnbsde.storage.fingerprint import EARLIER_EVENTS, Fingerprint, Probes, differences, fingerprint

Rebuild = Callable[[dict[str, Any]], ControlProblem]
"""Makes one of nnbsde's own problems from its recipe."""
Tapes = list[dict[str, Any] | None]
"""One function's tapes: a single one, or one for each date. None marks a failed recording."""

_AT_HORIZON = ("terminal_reward", "event")
_FOR_SIMULATION = ("transition", EARLIER_EVENTS)  # no control or value needs either
_PASS_THE_PROBLEM = "nnbsde.load(path, problem=...), or with --problem on the command line"


def record_problem(
    problem: ControlProblem, probes: Probes, solved: Fingerprint | None, *, with_transition: bool
) -> dict[str, Any]:
    """`solved` is the fingerprint that the problem had when it was solved, if that is known.

    The transition is worth a tape only if Z is found by running it.
    """
    # A user's subclass of a contract needs the recipe too: tapes cannot hold its head.
    needs_recipe = is_bundled(problem) or structure_of(problem).own_head() is not None
    recipe = recipe_of(problem) if needs_recipe else None
    own = users_functions(problem) if recipe else [n for n in FUNCTIONS if defines(problem, n)]
    if recipe:  # which holds any constant among a mixin's members
        own = [n for n in own if n in FUNCTIONS or callable(getattr(problem, n))]
    else:  # an exit's survival follows from its own members
        own = [n for n in own if n != "survival" or not isinstance(problem, WithExit)]
        own += [n for n in added_functions(problem) if is_users(problem, n)]
    if is_cut_off(problem):  # which gives it that reward again
        own.remove("terminal_reward")
    control_sets = [problem.controls, *(problem.controls_at(t) for t in probes.times[:-1])]
    # Any other member of the user's depends on time, and is only stored at the training dates.
    is_timeless = own in ([], ["terminal_reward"]) and not is_users(problem, "controls_at")
    stored: dict[str, Any] = {
        "description": recipe,
        "complete": bool(recipe) and is_timeless,  # so it can be simulated again
        "tapes": _tapes(problem, [n for n in own if n != "transition" or with_transition], probes),
        "controls": None if recipe else [_record_controls(each) for each in control_sets],
        "attributes": _attributes(problem),
        "mixins": {each.__name__: _of_mixin(problem, each) for each in mixins_of(problem)},
        "fingerprint": solved or fingerprint(problem, probes),
        "changed": [],  # the members that would be restored as something else
    }
    if untaped := _untaped(stored):
        _warn(f"{', '.join(untaped)} cannot be stored as tensor operations")
    if changed := _changed(stored, problem, probes):
        _warn(
            f"{', '.join(changed)} would be stored differently from what was solved, "
            "as when a problem is changed after it is built"
        )
    return stored | {"changed": changed, "complete": stored["complete"] and not untaped + changed}


@already_warned()
def restore_problem(stored: dict[str, Any], times: list[float], rebuild: Rebuild) -> ControlProblem:
    """The recipe's problem, or else a blank one, with the stored members laid over its own."""
    problem = (
        rebuild(stored["description"])
        if stored["description"]
        else _blank(stored.get("mixins", {}))
    )
    members, date_index = vars(problem), {t: index for index, t in enumerate(times)}
    members.update(stored["attributes"])
    if stored["controls"]:
        whole, *by_date = map(_restore_controls, stored["controls"])
        members.update(
            controls=whole, controls_at=partial(_at_date, "controls", by_date, date_index)
        )
    functions = [*FUNCTIONS, *added_functions(problem)]
    for name in functions:
        if name in stored["tapes"]:
            members[name] = partial(_play, name, stored["tapes"][name], date_index)
    if changed := stored["changed"]:
        # Every control comes through controls_at, so none is answered from the wrong members.
        for name in ["controls_at", *(name for name in changed if name in functions)]:
            members[name] = partial(_refuse, ", ".join(changed))
    return cut_off(problem, problem.horizon) if is_cut_off(problem) else problem


def mismatches(
    problem: ControlProblem, stored: dict[str, Any], probes: Probes, rebuild: Rebuild
) -> list[str]:
    """The members in which `problem` differs from the one that was solved."""
    if stored["fingerprint"] is not None and not stored["complete"]:
        return differences(stored["fingerprint"], fingerprint(problem, probes))
    # Found again on this machine, whose root of a correlation matrix may be another valid one.
    solved = fingerprint(restore_problem(stored, list(probes.times), rebuild), probes)
    return differences(solved, fingerprint(problem, probes), _not_restored(stored))


def _changed(stored: dict[str, Any], problem: ControlProblem, probes: Probes) -> list[str]:
    try:
        restored = restore_problem(stored, list(probes.times), partial(rebuilt, problem))
    except NnbsdeError:  # an argument was changed to one that the class refuses
        return ["the problem's arguments"]
    return differences(stored["fingerprint"], fingerprint(restored, probes), _not_restored(stored))


def _untaped(stored: dict[str, Any]) -> list[str]:
    failed = (name for name, tapes in stored["tapes"].items() if None in tapes)
    return [name for name in failed if name not in _FOR_SIMULATION]


def _not_restored(stored: dict[str, Any]) -> list[str]:
    return _untaped(stored) + ([] if stored["complete"] else list(_FOR_SIMULATION))


def _warn(fault: str) -> None:
    message = f"{fault}; open this solution with {_PASS_THE_PROBLEM}"
    warnings.warn(message, stacklevel=7)  # the line that called Solution.save


def _tapes(problem: ControlProblem, names: list[str], probes: Probes) -> dict[str, Tapes]:
    """The tapes of those of the named functions that a query can need."""
    tapes: dict[str, Tapes] = {}
    last = len(probes.times) - 2
    for index in range(last + 1) if names else ():
        far = probes.far(problem, index)
        for name, call in probes.typical(problem, index).items():
            is_needed = index == last or name not in _AT_HORIZON
            if name in names and is_needed:
                tapes.setdefault(name, []).append(record(*call, far[name].arguments))
    return tapes


def _refuse(members: str, *_: Any) -> NoReturn:
    raise InputError(
        f"this query needs the problem's {members}, which could not be stored; "
        f"load the solution with {_PASS_THE_PROBLEM}"
    )


def _at_date(name: str, by_date: list[Any], date_index: dict[float, int], t: float) -> Any:
    if date_index.get(t, len(by_date)) >= len(by_date):
        _refuse(f"{name} between the training dates")
    return by_date[date_index[t]]


def _play(name: str, tapes: Tapes, date_index: dict[float, int], *arguments: Any) -> Any:
    """Stands in for the function `name`. The time picks the tape, and the tensors feed it."""
    tape = _at_date(name, tapes, date_index, arguments[0]) if len(tapes) > 1 else tapes[0]
    if tape is None:
        _refuse(name)
    return replay(tape, *(argument for argument in arguments if isinstance(argument, Tensor)))


def _attributes(problem: ControlProblem) -> dict[str, Any]:
    of_simulator = {}
    if is_simulator(problem):
        of_simulator = {"n_noises": problem.n_noises, "decision_times": decision_times(problem)}
    return (
        of_simulator
        | ({MARK: True} if is_cut_off(problem) else {})
        | {
            "initial_state": finite_tensor(problem.initial_state, "initial_state")
            .flatten()
            .tolist(),
            "horizon": problem.horizon,
            "side": problem.side,
            "positive_states": problem.positive_states,
            "event_times": list(problem.event_times),
            "state_names": list(problem.state_names),
            "control_names": list(problem.control_names),
        }
    )


def _of_mixin(problem: ControlProblem, mixin: type[ControlProblem]) -> dict[str, Any]:
    """Its attributes, with each set as a tuple."""

    def plain(value: Any) -> Any:
        if isinstance(value, ControlSet):
            return tuple(_record_controls(value))
        return value if value is None or isinstance(value, bool) else [*map(float, value)]

    return {name: plain(getattr(problem, name)) for name in ATTRIBUTES_OF.get(mixin, ())}


def _blank(mixins: dict[str, dict[str, Any]]) -> ControlProblem:
    bases = [each for each in FUNCTIONS_OF if each.__name__ in mixins]
    attributes = {
        name: _restore_controls(list(value)) if isinstance(value, tuple) else value
        for base in bases
        for name, value in mixins[base.__name__].items()
        if name in ATTRIBUTES_OF.get(base, ())
    }
    return type("StoredProblem", tuple(bases), attributes)() if bases else ControlProblem()


def _record_controls(controls: ControlSet) -> list[list[Any]]:
    """The constructor's arguments: [points] for a finite set, and [low, high] for a box."""
    if isinstance(controls, FiniteSet):
        return [controls.points.tolist()]
    return [controls.low.tolist(), controls.high.tolist()]


def _restore_controls(arguments: list[list[Any]]) -> ControlSet:
    return Box(*arguments) if len(arguments) == 2 else FiniteSet(*arguments)
