"""What one more trade changes in the price of a solved portfolio."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from nnbsde.errors import InputError, InputWarning
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.marking import job_like, require_movable
from nnbsde.finance.model.contract import Contract, terms_of, with_terms
from nnbsde.finance.model.contract_structure import remade
from nnbsde.finance.model.portfolio import stated_trade
from nnbsde.finance.terms.portfolio.additions import ADDED, with_trade
from nnbsde.jobs.by_parts import learn_by_parts
from nnbsde.jobs.job import Job, unbracketed
from nnbsde.nearby.common_noise import CommonNoise, Variant
from nnbsde.problem.base import side_for
from nnbsde.problem.check import check_problem
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.settings import count
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.simulation.estimate import Estimate
from nnbsde.solution import Solution, record_of, repeat_warnings
from nnbsde.solver import solve_once
from nnbsde.wrappers.own_prices import priced_alone

_SUBSTEPS, _MORE_PATHS = 4, 4


class Addition(NamedTuple):
    """The `change` in one side's price if so many units of a trade join the portfolio.

    `price` is that change for each unit, and `stderr` its standard error. `standalone_price` is the
    unit's own worst case, which is what it would cost if nothing were netted.
    """

    side: str
    quantity: float
    change: float
    price: float
    stderr: float
    standalone_price: float


@plain_tensors
def one_more(
    solution: Solution, trade: Any, *, market: Any = None, n_paths: int | None = None, seed: int = 1
) -> Addition:
    """`trade` is a file, a `Contract`, or a mapping like one of a portfolio's `trades`.

    Only the new trade is fitted; the others keep their fits. A `market` is needed only for assets
    that the portfolio does not have yet.
    """
    require_movable(solution, "one more trade")
    old, record = contract_of(solution), record_of(solution)
    if not terms_of(old).trades:
        raise InputError("one more trade needs a portfolio; solve with portfolio=FILE")
    repeat_warnings(solution, stacklevel=3)
    new = remade(old, with_trade(terms_of(old), stated_trade(trade), market))
    for doubt in terms_of(new).doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)
    if not (added := [each for each in terms_of(new).trades if each.id == ADDED]):
        raise InputError("the trade has ended, or its quantity is zero; nothing is left to add")
    job, quantity = job_like(record, new, count(seed, "seed", 0)), added[0].quantity
    if n_paths is None:  # each trade adds to a path's cost
        shared_out = _MORE_PATHS * job.settings.max_eval_paths // len(terms_of(new).trades)
        n_paths = max(shared_out, job.settings.n_eval_paths)
    noise = CommonNoise(job.settings, count(n_paths, "n_paths", 16), job.workers, _SUBSTEPS)
    alone = sum(_own_price(job, with_terms(each.terms), quantity) for each in added)
    change, stderr = alone * quantity, 0.0
    if added[0].is_netted:
        changes = [
            _change(replace(job, precedent=record.policy), each, noise) for each in _joined(new)
        ]
        change, stderr = sum(e.value for e in changes), math.hypot(*(e.stderr for e in changes))
    change = job.sign * min(job.sign * change, job.sign * alone * quantity)  # netting never costs
    return Addition(job.side, quantity, change, change / quantity, stderr / abs(quantity), alone)


def _on(job: Job, contract: Contract, **changes: Any) -> Job:
    return replace(job, problem=contract, size=check_problem(contract, job.workers), **changes)


def _own_price(job: Job, contract: Contract, quantity: float) -> float:
    own = _on(job, contract, side=side_for(quantity, job.side))
    return priced_alone(solve_once, own.with_settings(unbracketed(job.settings)))["value"]


def _joined(portfolio: Contract) -> list[Contract]:
    """Those of its groups that the new trade is in."""
    split = structure_of(portfolio).split()
    groups = [group.problem for group in split.groups] if split else [portfolio]
    return [
        each
        for each in groups
        if isinstance(each, Contract) and any(t.id == ADDED for t in terms_of(each).trades)
    ]


def _change(job: Job, group: Contract, noise: CommonNoise) -> Estimate:
    """With its weight at zero the new trade is gone, and the policy is the portfolio's old one."""
    job = _on(job, group)
    _, policy = learn_by_parts(job, keeps_known=True)
    without = job.start(1)[0]
    without[[part.weight for part in policy.parts if part.label == ADDED]] = 0
    return noise.changes([Variant(policy, without), Variant(policy)], [None])[0]
