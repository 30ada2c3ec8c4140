"""Profiles one default solve: python benchmarks/costs.py [EXPERIMENT]"""

import cProfile
import pstats
import sys

import nnbsde
from nnbsde.evaluation.bracket import find_bracket
from nnbsde.evaluation.evidence import best_constant_control
from nnbsde.evaluation.pricing import price_policy
from nnbsde.kernels import calls
from nnbsde.regression.network.targets import improved_targets
from nnbsde.regression.network.training import train
from nnbsde.runtime.startup import reuse_freed_memory
from nnbsde.simulation.randomization import training_paths

PARTS = {
    "simulating the training paths": training_paths,
    "computing the targets": improved_targets,
    "fitting the networks": train,
    "pricing the policy": price_policy,
    "pricing the constant control": best_constant_control,
    "finding the bracket": find_bracket,
    "within all of those, calls of kernels": calls.run,
}

if __name__ == "__main__":
    reuse_freed_memory()  # as the command does
    problem = nnbsde.experiment(sys.argv[1] if len(sys.argv) > 1 else "outperformer_spread")
    nnbsde.solve(problem, solver="fast", n_steps=2)  # imports are no cost of the method
    with cProfile.Profile() as profile:
        nnbsde.solve(problem)
    stats = pstats.Stats(profile)
    for label, function in PARTS.items():
        code = function.__code__
        entry = stats.stats.get((code.co_filename, code.co_firstlineno, code.co_name))
        print(f"{entry[3] / stats.total_tt if entry else 0:4.0%}  {label}")
