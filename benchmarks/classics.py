"""Exit, constraints, switching, jumps and no horizon, and market making beyond any grid."""

import runpy
import time

import torch
from common import Benchmark, table
from measure import EXAMPLES

import nnbsde
from nnbsde.runtime.side_by_side import torch_threads

_ASSETS = 10


def timed(problem: nnbsde.ControlProblem, seed: int = 0) -> tuple[nnbsde.Solution, float]:
    with torch_threads(1):
        started = time.process_time()
        return nnbsde.solve(problem, seed=seed), time.process_time() - started


def classics(bench: Benchmark) -> str:
    rows = []
    for problem, true in runpy.run_path(str(EXAMPLES / "classic_problems.py"))["KNOWN"].items():
        solutions, times = zip(*(timed(problem(), seed) for seed in bench.seeds), strict=True)
        results = [each.result for each in solutions]
        error = max(abs(each.value / true - 1) for each in results)
        width = max((each.bracket[1] - each.bracket[0]) / abs(true) for each in results)
        holds = all(each.bracket[0] <= true <= each.bracket[1] for each in results)
        checks = {"error": error <= 0.005, "width": width < 0.03, "time": max(times) < 60}
        met, first = bench.verdict(problem.__name__, holds=holds, **checks), results[0]
        earned = f"{first.policy_value:.5g} ± {first.policy_stderr:.1g}"
        figures = f"{error:.2%}", f"{width:.2%}", f"{max(times):.0f}"
        rows.append([problem.__name__, true, earned, *figures, met])
    return table("problem | true | policy value | error | bracket | seconds | met", rows)


def ten_inventories(_: Benchmark) -> str:
    """The simple policy quotes each asset as if it were the only one."""
    problem = nnbsde.experiment("market_making", n_assets=_ASSETS)
    alone = nnbsde.solve(nnbsde.experiment("market_making"))
    inventories = torch.arange(-problem.limit, problem.limit + 1.0)[:, None]

    def one_by_one(t: float, x: torch.Tensor) -> torch.Tensor:
        return alone.control(t, inventories)[x.long() + problem.limit].mT.flatten(1)

    solution, seconds = timed(problem)
    found = solution.result
    simple = nnbsde.evaluate(problem, one_by_one, n_paths=8192, n_steps=2048)
    constant = found.constant_control_value, found.constant_control_stderr
    rows = [
        ["the solver's", f"{found.policy_value:.3f} ± {found.policy_stderr:.3f}"],
        ["each asset's own best quotes", f"{simple.value:.2f} ± {simple.stderr:.2f}"],
        ["the best constant quotes", "{:.2f} ± {:.2f}".format(*constant)],
    ]
    low, high = found.bracket
    return (
        f"{table('policy | what it earns', rows)}\n\nThe bracket is {low:.2f} to {high:.2f}, and "
        f"the solve takes {seconds:.0f} s of one core."
    )
