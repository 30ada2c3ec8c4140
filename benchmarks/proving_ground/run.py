"""Solves random problems with known values, and reports how each family did."""

import argparse
import json
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from nnbsde.runtime.presets import bundled
from proving_ground.families import FAMILIES, drawn, draws
from proving_ground.report import comparison, failure_file, summary
from proving_ground.trial import Outcome, prepare_process, tried


def main(arguments: list[str] | None = None) -> None:
    options = _options(arguments)
    folder = options.out or Path("outputs/proving_ground") / f"{options.solver}-{options.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    run, outcomes = {"seed": options.seed, "solver": options.solver}, []
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, context, prepare_process) as pool:
        one = partial(one_draw, options.seed, options.solver, folder, options.advice, options.marks)
        for outcome, file in pool.map(one, draws(options.n, options.families)):
            outcomes.append(outcome)
            stored = run | {"outcomes": [each._asdict() for each in outcomes]}
            (folder / "outcomes.json").write_text(json.dumps(stored), encoding="utf-8")
            if file:
                print(f"{file}: {outcome.failure}", flush=True)
    print(f"\nSeed {options.seed}, solver={options.solver}:\n\n{summary(outcomes)}")
    if advised := [each for each in outcomes if each.advised_width is not None]:
        n_narrower = sum(each.advised_width < each.width for each in advised)
        print(f"\nA warning's settings narrowed {n_narrower} of {len(advised)} brackets.")
    if options.against:
        earlier = [Outcome(**each) for each in options.against["outcomes"]]
        print(f"\nAs ratios to the earlier run:\n\n{comparison(outcomes, earlier)}")


def one_draw(
    seed: int, solver: str, folder: Path, follows_advice: bool, by_mark: bool, draw: tuple[str, int]
) -> tuple[Outcome, Path | None]:
    family, number = draw
    case, own_seed = drawn(family, seed, number), 1000 * seed + number
    outcome = tried(family, number, case, solver, own_seed, by_mark)
    if follows_advice and outcome.advice:
        again = tried(family, number, case, solver, own_seed, **outcome.advice)
        outcome = outcome._replace(advised_width=math.inf if again.width is None else again.width)
    file = failure_file(outcome, case, solver, own_seed, folder) if outcome.failure else None
    return outcome, file


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("proving_ground", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0, help="which problems are drawn; default 0")
    add("-n", type=int, default=60, help="how many; default 60")
    add("--solver", choices=bundled("solver"), default="fast", help="the preset; default fast")
    add("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), help="default: all")
    add("--jobs", type=int, default=os.cpu_count(), help="processes, each with one thread")
    add("--out", type=Path, help="the folder for outcomes.json and the failures' files")
    add("--against", type=Path, help="the outcomes.json of an earlier run with the same seed")
    add("--advice", action="store_true", help="solve again with the settings that a warning names")
    add("--marks", action="store_true", help="solve each contract in a nearby market, and reprice")
    options = parser.parse_args(arguments)
    if options.seed < 0 or min(options.n, options.jobs) < 1:
        parser.error("--seed must be at least 0, and -n and --jobs at least 1")
    if path := options.against:  # read now, since this run may replace it
        try:
            options.against = json.loads(path.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            parser.error(f"--against: cannot read {path}: {error}")
        if options.against["seed"] != options.seed:
            parser.error(
                f"--against: {path} has other problems; use --seed {options.against['seed']}"
            )
    return options
