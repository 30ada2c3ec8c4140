"""The example note's quote, marks and sensitivities, against a fine grid and one solve's time."""

import json
import sys
import tempfile
from pathlib import Path

from common import Benchmark, table
from measure import EXAMPLES, NNBSDE, cost_of
from scipy.optimize import brentq

import nnbsde

_NOTE, _TOMORROW = (EXAMPLES / "desk" / name for name in ("note.yaml", "tomorrow.yaml"))
_SIDES, _NODES, _PRICE = ("lower", "upper"), 2401, 98.5


def _grid(side: str, **changes) -> float:
    contract = nnbsde.Contract.from_file(_NOTE, **changes)
    return nnbsde.finite_difference(contract, side, n_nodes=_NODES).value(contract.assets[0].spot)


def _coupon(side: str) -> float:
    """The price is nearly a line in it, so a few grids find the root."""
    return brentq(lambda c: _grid(side, parameters={"coupon": c}) - _PRICE, 0, 5, xtol=1e-3)


def desk(bench: Benchmark) -> str:
    marks = {side: _grid(side, market=_TOMORROW) for side in _SIDES}
    jobs = {
        "the coupon at 98.5": ("solved", "solved_interval", {s: _coupon(s) for s in _SIDES}, 2),
        "the next day's mark": ("value", "bracket", marks, 0.2),
    }
    rows = []
    for seed in bench.seeds:
        with tempfile.TemporaryDirectory() as name:
            folder, solve = Path(name), [*NNBSDE, f"contract={_NOTE}", f"seed={seed}"]
            target = "solve_for.parameter=coupon", f"solve_for.price={_PRICE}"
            commands = [
                [sys.executable, "-c", "import nnbsde.cli.training"],
                [*solve, "hydra.run.dir=run"],
                [*solve, *target, "hydra.run.dir=0"],
                [*NNBSDE, "reprice", "run", "--market", str(_TOMORROW), "--out", "1"],
            ]
            start_up, plain, *times = (cost_of(each, folder).seconds for each in commands)
            for number, (job, (key, ends, true, most)) in enumerate(jobs.items()):
                found = json.loads((folder / str(number) / "result.json").read_text())
                gap, time = abs(true["upper"] - true["lower"]), times[number] - start_up
                error = max(abs(found[s][key] - true[s]) for s in _SIDES) / gap
                width = max(found[s][ends][1] - found[s][ends][0] for s in _SIDES) / gap
                holds = all(found[s][ends][0] <= true[s] <= found[s][ends][1] for s in _SIDES)
                ratio = time / (plain - start_up)
                met = bench.verdict(job, error=error <= 0.02, holds=holds, time=ratio <= most)
                rows.append([job, seed, f"{error:.1%}", f"{width:.1%}", f"{ratio:.2f}", met])
    return table("job | seed | error | width | time | met", sorted(rows))


def desk_sensitivities(_: Benchmark) -> str:
    def asset(key: str, *ends) -> list[dict]:
        return [{"assets": {"ACME": {key: end}}} for end in ends]

    def rates(shift: float) -> dict:
        return {"rate": {"zero_rates": {"6M": 0.028 + shift, "2Y": 0.03 + shift}}}

    moves = {
        "volatility": asset("volatility", [0.19, 0.29], [0.21, 0.31]),
        "rate": [rates(-0.01), rates(0.01)],
        "dividend": asset("dividend", 0, 0.02),
        "parameter": [{"parameters": {"coupon": coupon}} for coupon in (1, 3)],
    }
    rows: dict[str, list[str]] = {}
    for side in _SIDES:
        contract = nnbsde.Contract.from_file(_NOTE)
        grid = nnbsde.finite_difference(contract, side, n_nodes=_NODES)
        true = {kind: (_grid(side, **b) - _grid(side, **a)) / 2 for kind, (a, b) in moves.items()}
        true |= {"delta": grid.delta(100), "gamma": (grid.delta(101) - grid.delta(99)) / 2}
        for kind, _of, value, stderr in nnbsde.sensitivities(nnbsde.solve(contract, side=side)):
            cells = f"{value:.4f} ± {stderr:.4f}", f"{true[kind]:.4f}"
            rows.setdefault(kind, []).extend(cells)
    return table("input | bid | grid | ask | grid", ([kind, *row] for kind, row in rows.items()))
