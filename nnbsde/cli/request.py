"""Turns a composed configuration into a checked request."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from nnbsde.cli.overrides import root_keys
from nnbsde.errors import InputError, already_warned
from nnbsde.experiments.catalogue import build_problem
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.model.portfolio import Portfolio
from nnbsde.finance.terms.contract_file import CHANGEABLE
from nnbsde.finance.terms.portfolio.file import is_portfolio_file
from nnbsde.kernels import calls
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.check import Dimensions, check_problem
from nnbsde.regression.choice import OwnModels, SolverOptions, choose
from nnbsde.regression.interface import Regressor
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.runtime.executor import on_cluster
from nnbsde.runtime.monitor import Monitor, reporting_to
from nnbsde.runtime.presets import bundled, read_preset
from nnbsde.runtime.settings import count
from nnbsde.runtime.startup import import_from_current_folder
from nnbsde.runtime.tensors import checked_device, plain_tensors, precision_dtype
from nnbsde.runtime.workers import Workers
from nnbsde.solution import Solution
from nnbsde.solver import solve
from nnbsde.spelling import unknown

_TORCHS_GRAIN = 2**15  # numbers; it does not share a sum or a product of fewer


@dataclass(frozen=True)
class Request:
    config: dict[str, Any]  # resolved, as config.yaml records it
    title: str
    problem: ControlProblem
    size: Dimensions
    sides: tuple[str, ...]
    options: SolverOptions
    regressor: Regressor  # that `solve` will choose
    workers: Workers  # this process alone, until others are launched

    def solve(self, side: str, fabric: Any, checkpoint: Path, monitor: Monitor) -> Solution:
        how = {key: self.config[key] for key in ("seed", "device", "precision")}
        threads = calls.taking_torchs_threads if self._has_small_tensors() else nullcontext
        scheduler = self.config["scheduler"]
        with already_warned(), reporting_to(monitor), threads(), on_cluster(scheduler):
            how |= self.options.arguments()
            return solve(self.problem, side=side, fabric=fabric, checkpoint=checkpoint, **how)

    def _has_small_tensors(self) -> bool:
        """Whether the kernels do all the work that is worth sharing among threads."""
        has_kernels = isinstance(self.regressor, NetworkRegressor)
        has_kernels &= calls.suit(self.workers.tensor(0))
        return has_kernels and self.regressor.settings.n_paths * self.size.state <= _TORCHS_GRAIN


@plain_tensors
def read_request(config: dict[str, Any], overrides: Iterable[str]) -> Request:
    if "experiment" in config:
        raise InputError("start your experiment's file with the line: # @package _global_")
    for key in config:
        if key not in root_keys():
            raise InputError(unknown("key", key, root_keys()))
    for key in ("resume", "overwrite", "report", "json"):
        if not isinstance(config[key], bool):
            raise InputError(f"{key} must be true or false, not {config[key]!r}")
    if config["resume"] and config["overwrite"]:
        raise InputError("resume and overwrite contradict each other; keep one")
    for key in ("processes", "nodes", *(["threads"] if config["threads"] is not None else [])):
        config[key] = count(config[key], key, 1)
        if config[key] > 4096:
            raise InputError(f"{key} must be at most 4096, not {config[key]}")
    device = checked_device(config["device"], config["processes"])
    seed, dtype = count(config["seed"], "seed", 0), precision_dtype(config["precision"])
    options = _options(config, {o.lstrip("+").partition("=")[0] for o in overrides}, seed)
    options.settings()  # a slip in them is named before the problem is read
    problem, title = _problem(config)
    alone = Workers(seed, dtype, device)
    size = check_problem(problem, alone)
    side = config["side"] or ("both" if is_of_a_file(config) else problem.side)
    side = {"ask": "upper", "bid": "lower"}.get(str(side).lower(), str(side).lower())
    if side not in ("upper", "lower", "both"):
        raise InputError(unknown("side", side, ("upper", "lower", "both")))
    sides = ("upper", "lower") if side == "both" else (side,)
    regressor, _ = choose(options, problem, size, alone)
    nodes = {key: config["solver"][key] for key in _own_models(config["solver"])}
    resolved = config | {"side": side, "seed": seed, "solver": asdict(regressor.settings) | nodes}
    return Request(resolved, title, problem, size, sides, options, regressor, alone)


def is_of_a_file(config: dict[str, Any]) -> bool:
    return config["contract"] is not None or config["portfolio"] is not None


def _own_object(node: dict[str, Any], field: str) -> Any:
    """Instantiate the class that the user named, which may lie in the current folder."""
    import_from_current_folder()
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise InputError(
            f"{field}: cannot make {node['_target_']}: {type(cause).__name__}: {cause}"
        ) from None


def _options(config: dict[str, Any], typed: set[str], seed: int) -> SolverOptions:
    """Hydra has merged the presets, so a change is whatever was typed or is not the preset's."""
    values = dict(config["solver"])
    preset = values["name"] if values.get("name") in bundled("solver") else "default"
    usual = read_preset(preset)
    if values.get("name") == "paper":
        values |= {k: v for k, v in config["paper"].items() if f"solver.{k}" not in typed}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)  # for a network's first weights
        own = {key: _own_object(values.pop(key), f"solver.{key}") for key in _own_models(values)}
    changes = {
        key: value
        for key, value in values.items()
        if f"solver.{key}" in typed or key not in usual or repr(value) != repr(usual[key])
    }
    return SolverOptions(preset, changes, OwnModels(**own))


def _own_models(solver: dict[str, Any]) -> list[str]:
    """The settings that name a class of the user's."""
    nodes = {key: solver.get(key) for key in OwnModels._fields}
    return [key for key, node in nodes.items() if isinstance(node, dict) and "_target_" in node]


def _problem(config: dict[str, Any]) -> tuple[ControlProblem, str]:
    node, changes = config["problem"], {k: config[k] for k in CHANGEABLE if config[k] is not None}
    if is_of_a_file(config):
        if node is not None:
            raise InputError("a contract file holds all its terms; drop experiment= and problem.*")
        if None not in (config["contract"], config["portfolio"]):
            raise InputError(
                "give contract or portfolio, not both; nnbsde add prices one more trade"
            )
        path = str(config["portfolio"] or config["contract"])
        kind = Contract if config["portfolio"] is None else Portfolio
        try:
            contract = kind.from_file(path, **changes)
        except InputError:
            if kind is Contract and is_portfolio_file(path):
                raise InputError(f"{path} lists trades; write portfolio={path}") from None
            raise
        return contract, contract.name or Path(path).stem
    for key in changes:
        raise InputError(
            f"{key} changes a contract file; add contract=FILE, or write problem.{key}"
        )
    if not isinstance(node, dict) or not {"kind", "_target_"} & set(node):
        again = "; to resume, repeat the run's own command with resume=DIR" * config["resume"]
        raise InputError(
            f"nothing to solve: give contract=FILE or experiment=NAME (see nnbsde --help){again}"
        )
    if "_target_" in node:
        problem = _own_object(node, "problem")
    else:
        problem = build_problem(node["kind"], {k: v for k, v in node.items() if k != "kind"})
    return problem, str(config["description"] or type(problem).__name__)
