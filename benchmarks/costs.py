"""Profiles one default solve: python benchmarks/costs.py [EXPERIMENT]"""

import cProfile
import pstats
import sys

import nnbsde

PARTS = {
    "training paths": ("randomization.py", "__init__"),
    "targets": ("targets.py", "improved_target"),
    "Gauss-Newton fits": ("training.py", "train"),
    "  of which Gram matrices": ("gauss_newton.py", "_gram"),
    "forward pass and baseline": ("solver.py", "_price"),
    "network derivatives, in both passes": ("network.py", "jet"),
    "control head, in both passes": ("market_head.py", "market_head"),
}

if __name__ == "__main__":
    problem = nnbsde.experiment(sys.argv[1] if len(sys.argv) > 1 else "outperformer_spread")
    nnbsde.solve(problem, solver="fast", n_steps=2)  # imports are no cost of the method
    with cProfile.Profile() as profile:
        nnbsde.solve(problem)
    stats = pstats.Stats(profile)
    for label, (file, function) in PARTS.items():
        spent = sum(
            entry[3]
            for (path, _, name), entry in stats.stats.items()
            if path.endswith(file) and name == function
        )
        print(f"{spent / stats.total_tt:4.0%}  {label}")
