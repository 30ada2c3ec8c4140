"""A contract with every band at its centre, and its price there."""

import math
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError, already_warned
from nnbsde.evaluation.result import Result
from nnbsde.finance.model.contract import (
    Contract,
    own_members,
    payoff_is_function,
    terms_of,
)
from nnbsde.finance.model.contract_structure import remade
from nnbsde.finance.model.portfolio import Portfolio
from nnbsde.finance.model.walk import contract_in
from nnbsde.finance.terms.assets import stated_surface
from nnbsde.finance.terms.fields import keyword
from nnbsde.nearby.common_noise import CommonNoise, Variant
from nnbsde.nearby.moved_policy import moved_policy
from nnbsde.problem.base import sign_of
from nnbsde.regression.choice import SolverOptions
from nnbsde.runtime.presets import read_preset
from nnbsde.runtime.settings import Settings, count
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Estimate
from nnbsde.solution import Solution, record_of
from nnbsde.solver import solve
from nnbsde.storage.solution_file import SolutionRecord

_FEWER_STEPS = 4  # times, if the fit only cuts the noise
_MORE_PATHS = 2  # times, if that fit is a side's


@plain_tensors
def reference(contract: Contract, *, solver: str = "default", seed: int = 0) -> Estimate:
    """The price with every band at its centre, without any quotes. `solver` names a preset.

    The centre of a band around a surface is the surface itself, even if the band is uneven.
    """
    if not isinstance(contract, Contract):
        raise InputError("a reference price needs a Contract")
    if own := own_members(contract):
        raise InputError(f"a reference price would ignore this contract's own {', '.join(own)}")
    settings = SolverOptions.of(solver, {}, None, None).settings()
    if (terms := terms_of(contract)).target:
        contract = remade(contract, terms.stated | {"solve_for": None})
    return price_in(centre_solution(contract, settings, Workers(count(seed, "seed", 0))))


def price_in(centre: Solution) -> Estimate:
    result = centre.result
    return Estimate(result.policy_value, result.policy_stderr, result.n_eval_paths)


def reference_beside(solution: Solution, seed: int) -> Estimate:
    """With no rule for exercise or a call to learn, a side's fit will do to cut the noise."""
    record = record_of(solution)
    contract, n_paths = contract_in(record.policy), _MORE_PATHS * record.settings.n_eval_paths
    found = not terms_of(contract).has_choices and price_at_centre(record, n_paths, seed)
    return found or price_in(centre_solution(contract, record.settings, record.workers(seed)))


def price_at_centre(record: SolutionRecord, n_paths: int, seed: int) -> Estimate | None:
    """Under that side's own rule for exercise. None if its groups do not suit the centre."""
    if (policy := moved_policy(record.policy, centre_contract(contract_in(record.policy)))) is None:
        return None
    noise = CommonNoise(record.settings, n_paths, record.workers(seed))
    return noise.mean(noise.totals([Variant(policy)])[0])


def reserve_of(result: Result, reference_price: float) -> float:
    """How far the ask lies above the reference, or the bid below it."""
    return sign_of(result.side) * (result.value - reference_price)


def centre_solution(
    contract: Contract, settings: Settings, like: Workers, **changes: Any
) -> Solution:
    """`settings` are those of the contract's own sides, and `changes` are to the centre's."""
    has_policy = terms_of(contract).has_choices
    n_steps = settings.n_steps // (1 if has_policy else _FEWER_STEPS)
    return solve(
        centre_contract(contract),
        solver="fast",
        n_steps=max(n_steps, read_preset("fast")["n_steps"]),
        relative_stderr=settings.relative_stderr,
        max_eval_paths=settings.max_eval_paths,
        relative_step_error=0,  # with no control to adjust, more substeps would gain nothing
        bracket=False,
        seed=like.seed,
        precision=8 * like.dtype.itemsize,
        device=like.device.type,
        **changes,
    )


def centre_control(contract: Contract, t: float) -> Tensor:
    """(k,). The correlations are moved as far as a valid matrix needs."""
    controls = contract.controls_at(t)
    middle = (controls.low + controls.high) / 2
    middle[[i for i, asset in enumerate(contract.assets) if asset.surface]] = 0
    return controls.project(middle[None])[0]


@already_warned()
def centre_contract(contract: Contract) -> Contract:
    stated, assets = terms_of(contract).stated, {}
    for asset, keys in zip(contract.assets, stated["assets"].values(), strict=True):
        volatility: Any = [
            {"volatility": f"{50 * (low + high)}%"} | ({} if math.isinf(end) else {"until": end})
            for end, low, high in asset.periods
        ]
        if around := stated_surface(asset.name, keys):
            volatility = {"surface": around["surface"]}
        assets[asset.name] = {keyword(k): v for k, v in keys.items()} | {"volatility": volatility}
        if asset.quanto:
            own = {keyword(k): v for k, v in assets[asset.name]["quanto"].items()}
            assets[asset.name]["quanto"] = own | {"correlation": sum(asset.quanto.correlation) / 2}
    terms: dict[str, Any] = stated | {"assets": assets, "quotes": None}
    if contract.correlation.uncertain:
        # Slightly towards the identity, so that rounding cannot make the matrix invalid.
        matrix = contract.correlation.chosen(centre_control(contract, 0.0)[None])[0]
        terms["correlation"] = (matrix * (1 - 1e-6)).fill_diagonal_(1)
    if payoff_is_function(contract):
        terms["payoff"] = contract.terminal_reward
    return (Portfolio if "trades" in terms else Contract)(**terms)
