"""A solved trade's price after shocks to its market."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.diagnostics import sentences
from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.marking import marked, moved_to, require_movable
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.terms.market import MarketData
from nnbsde.finance.terms.scenarios import Scenario, read_scenarios, shocked
from nnbsde.finance.terms.script.past import TradeEndedError
from nnbsde.jobs.finished_tasks import KeptTask, Progress, raise_failures, run_kept
from nnbsde.runtime.executor import Executor
from nnbsde.runtime.settings import count
from nnbsde.solution import Solution, record_of, repeat_warnings
from nnbsde.storage.solution_file import SolutionRecord


class Outcome(NamedTuple):
    """One side's `value` and `bracket` in a scenario, and its `change` from today's value.

    `stderr` is that of the change. `policy` is "kept" or "retrained", or "ended" if the shock
    knocks the trade out.
    """

    name: str
    family: str
    shocks: dict[str, float]
    value: float
    change: float
    stderr: float
    bracket: list[float] | None
    policy: str
    warnings: list[str]


def scenarios(solution: Solution, shocks: Any, *, seed: int = 1) -> list[Outcome]:
    """`shocks` is a file of scenarios, or a mapping such as {"crash": {"spots": -0.2}}.

    Each is priced as by `reprice`, so a large one trains the policy again.
    """
    tasks = scenario_tasks(solution, shocks, count(seed, "seed", 0))
    repeat_warnings(solution, stacklevel=2)
    return priced(tasks, solution, lambda *_: None)


def scenario_tasks(
    solution: Solution, shocks: Any, seed: int, folder: Path | None = None
) -> list[tuple[str, KeptTask]]:
    """With their names. Every scenario is read and checked before any is priced.

    Those that have finished are kept in the `folder`.
    """
    require_movable(solution, "a scenario")
    contract, record, tasks = contract_of(solution), record_of(solution), []
    for each in read_scenarios(shocks, [asset.name for asset in contract.assets]):
        task = partial(_outcome, record, each, _after(contract, each), seed)
        key = hashlib.sha256(repr((record.result, each, seed)).encode()).hexdigest()
        path = folder and folder / f"{key[:16]}.pt"
        tasks.append((each.name, KeptTask(partial(_anywhere, task), path, key)))
    return tasks


def priced(
    tasks: Sequence[tuple[str, KeptTask]], solution: Solution, progress: Progress
) -> list[Outcome]:
    found = run_kept([task for _, task in tasks], record_of(solution).workers(), progress)
    raise_failures([f"scenario {name}" for name, _ in tasks], found)
    return [Outcome(**each) for each in found if isinstance(each, dict)]


def _anywhere(task: Callable[[], Outcome], _: Executor) -> Callable[[], dict[str, Any]]:
    return partial(_as_mapping, task)


def _as_mapping(task: Callable[[], Outcome]) -> dict[str, Any]:
    return task()._asdict()


def _after(contract: Contract, scenario: Scenario) -> Contract | float:
    """The trade in the shocked market, or what it pays if the shock ends it."""
    terms = terms_of(contract)
    try:
        return moved_to(contract, shocked(MarketData.of(terms), scenario.shocks, terms.last_date))
    except TradeEndedError as ended:
        if terms.quotes or terms.american:  # the options go on, or the holder exercises first
            raise InputError(
                f"scenario {scenario.name}: {ended.how}; such a scenario is not priced with quotes "
                "or American exercise, so make it smaller"
            ) from None
        return ended.last_payment
    except InputError as error:
        raise error.within(f"scenario {scenario.name}") from None


def _outcome(
    record: SolutionRecord, scenario: Scenario, after: Contract | float, seed: int
) -> Outcome:
    today = record.result
    if not isinstance(after, Contract):
        change = after - today.value
        return Outcome(*scenario, after, change, today.policy_stderr, [after] * 2, "ended", [])
    new = marked(record, after, seed)
    result, stderr = new.result, math.hypot(today.policy_stderr, new.result.policy_stderr)
    policy = "retrained" if result.trained_width is None else "kept"
    doubts, ended = sentences(list(new.diagnostics))["warnings"], terms_of(after).left_out
    doubts += [f"The shock ends {', '.join(ended)}."] * bool(ended)
    value, paid = result.value + sum(ended.values()), sum(ended.values())
    bracket = result.bracket and [end + paid for end in result.bracket]
    return Outcome(*scenario, value, value - today.value, stderr, bracket, policy, doubts)
