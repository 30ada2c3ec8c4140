"""The command's actions and flags, and its help."""

import argparse
import textwrap
from functools import partial
from typing import NoReturn

from nnbsde.errors import InputError
from nnbsde.runtime.presets import bundled, read_bundled

_HELP = """\
Stochastic control, and prices under uncertain volatility and correlation.

nnbsde [train] KEY=VALUE ...
  contract=trade.yaml   or   portfolio=book.yaml   or   experiment=NAME
  solver=default|fast|accurate   side=upper|lower|both   hydra.run.dir=DIR

nnbsde ACTION ...
{actions}

experiments:
{experiments}

nnbsde ACTION --help says more, and nnbsde train --help lists the other keys."""
_TRAIN_HELP = """\
nnbsde [train] KEY=VALUE ...
  contract=FILE   portfolio=FILE   experiment=NAME   problem._target_=MOD.CLASS
  market=FILE   parameters.coupon=3   assets.ACME.spot=95   change a contract
  solver=default|fast|accurate|q_network|paper   side=upper|lower|both   seed=0
  solver.n_paths=1e4   problem.n_assets=50   (--cfg job lists every key)
  hydra.run.dir=DIR    where to write; by default a new folder under outputs/
  resume=DIR           added to the same command, continues an interrupted run
  overwrite=true       replace the run that DIR holds
  processes=2   threads=1   device=cpu|cuda   precision=32|64   report=false
  --config-dir DIR     also look in DIR/experiment and DIR/solver
  --multirun           sweep, as in seed=0,1,2
  scheduler=ADDRESS    send groups, own prices and a sweep's runs to Dask
  --json               print the result as JSON, not as tables
"""
_STUDIES = ("convergence", "moneyness", "correlation_range", "lq_control", "lq_distribution")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _ending_in(suffix: str, kind: str, path: str) -> str:
    if not path.lower().endswith(suffix):
        raise argparse.ArgumentTypeError(f"must name {kind} {suffix} file, not {path}")
    return path


_workbook, _picture = partial(_ending_in, ".xlsx", "an"), partial(_ending_in, ".png", "a")


def main_help(actions: dict[str, argparse.ArgumentParser]) -> str:
    lines = (f"  {name:9} {each.description}" for name, each in actions.items() if name != "train")
    names = textwrap.indent(textwrap.fill(" ".join(bundled("experiment")), 78), "  ")
    return _HELP.format(actions="\n".join(lines), experiments=names)


def training_help() -> str:
    names = bundled("experiment")
    lines = (f"  {name}: {read_bundled('experiment', name)['description']}" for name in names)
    return f"{_TRAIN_HELP}\nexperiments:\n" + "\n".join(lines)


def action_parsers() -> dict[str, argparse.ArgumentParser]:
    actions: dict[str, argparse.ArgumentParser] = {}

    def action(name: str, text: str, on_run: bool = False) -> argparse.ArgumentParser:
        added = actions[name] = _Parser(prog=f"nnbsde {name}", description=text)
        if on_run:
            added.add_argument("run", help="a run's folder")
            for own in ("problem", "network"):
                added.add_argument(
                    f"--{own}",
                    metavar="MODULE.CLASS",
                    help=f"for a {own} of your own; it is built with the run's arguments",
                )
        if on_run and name != "report":
            added.add_argument(
                "--side", choices=("upper", "lower"), help="default: all that it has"
            )
            added.add_argument("--json", action="store_true", help="print JSON, not a table")
        return added

    action("train", "solve a contract or an experiment (the default action)")
    check = action("check", "read a contract's or a portfolio's file, and show its terms")
    query = action("query", "value, hedge and control of a saved run", on_run=True)
    query.add_argument(
        "states",
        nargs="*",
        metavar="NAME=VALUE",
        help="default: the start; a range, ACME=80:120:5 or each=90%%:110%%:2%%, gives a ladder",
    )
    query.add_argument("--ladder", action="store_true", help="all spots from 80%% to 120%%")
    query.add_argument("--csv", action="store_true", help="print CSV, not a table")
    query.add_argument("--time", default="0", help="years, a span such as 90d, or a date")
    query.add_argument("--check", action="store_true", help="check value and delta by simulation")
    evaluate = action("evaluate", "price a saved run's policy on more paths", on_run=True)
    evaluate.add_argument("--substeps", help="default: as in the run")
    backtest = action("backtest", "profit and loss of a saved run's hedge", on_run=True)
    risk = action("risk", "a saved run's sensitivity to every input, or its scenarios", on_run=True)
    risk.add_argument("--paths", help="default 4096 for the bands' ends, and up to 16384")
    risk.add_argument("--quick", action="store_true", help="only the bands' ends, and when it ends")
    risk.add_argument("--scenarios", metavar="FILE", help="price these shocks instead")
    risk.add_argument("--output", help="their heat map; default: scenarios.png in the run's folder")
    reprice = action("reprice", "mark a saved run's trade in a new market", on_run=True)
    reprice.add_argument("--market", required=True, metavar="FILE", help="the new market's file")
    reprice.add_argument("--out", required=True, metavar="DIR", help="the new run's folder")
    reprice.add_argument("--retrain", action="store_true", help="even if the policy could be kept")
    reprice.add_argument("--overwrite", action="store_true", help="replace the run that DIR holds")
    add = action("add", "the price of one more trade, given a saved portfolio", on_run=True)
    add.add_argument("trade", help="its contract file")
    add.add_argument("changes", nargs="*", metavar="KEY=VALUE", help="as in quantity=2 start.A=95")
    add.add_argument("--market", metavar="FILE", help="if it is on assets that the run lacks")
    add.add_argument("--paths", help="default: fewer for more trades, down to 4096")
    bands = action("bands", "estimate a market file's bands from a price history")
    bands.add_argument("prices", nargs="+", metavar="FILE", help="CSV files or workbooks")
    bands.add_argument("--out", default="market.yaml", metavar="FILE", help="default market.yaml")
    bands.add_argument("--horizon", default="3M", help="of each realised figure; default 3M")
    bands.add_argument("--coverage", default="90%", help="how often a band holds; default 90%%")
    bands.add_argument("--rate", help="the interest rate to write")
    bands.add_argument("--json", action="store_true", help="print JSON, not a table")
    replay = action("replay", "hedge a saved run's trade along a price history", on_run=True)
    replay.add_argument("--prices", required=True, nargs="+", metavar="FILE", help="as for bands")
    replay.add_argument("--every", metavar="SPAN", help="start again this often, as in 1M")
    replay.add_argument("--cost", default="0", help="a share of what is traded, as in 5bp")
    replay.add_argument("--rebalance", metavar="SPAN", help="as in 1W; default: on every row")
    replay.add_argument("--delta-band", help="trade only once delta is off by this, as in 0.05")
    replay.add_argument("--show", metavar="DATE", help="the start to draw; default: the worst")
    for past, plot in (bands, "beside --out"), (replay, "replay.png in the run's folder"):
        past.add_argument("--assets", nargs="+", metavar="NAME", help="or NAME=THE_FILE'S_NAME")
        past.add_argument("--first", metavar="DATE", help="leave out earlier prices")
        past.add_argument("--last", metavar="DATE", help="leave out later prices")
        past.add_argument("--plain", action="store_true", help="plain closes, not adjusted ones")
        past.add_argument("--sheet", help="of a workbook that has several")
        past.add_argument("--output", metavar="FILE", type=_picture, help=f"default: {plot}")
    for sharing in risk, reprice:
        sharing.add_argument("--scheduler", metavar="ADDRESS", help="of Dask, for independent jobs")
    for tabled in query, risk, bands, replay:
        tabled.add_argument("--xlsx", metavar="FILE", type=_workbook, help="also write a workbook")
    for simulating, paths in (query, "4096"), (evaluate, "1e5"), (backtest, "2000"):
        simulating.add_argument("--paths", default=paths, help=f"default {paths}")
    for simulating in query, evaluate, backtest, risk, reprice, add:
        simulating.add_argument("--seed", default="1", help="default 1")
    report = action("report", "write a saved run's HTML page again", on_run=True)
    report.add_argument("--output", help=".html or .xlsx; default: report.html in the run's folder")
    grid = action("grid", "check a one-asset contract by finite differences")
    for reading in check, grid:
        reading.add_argument("contract")
        reading.add_argument("changes", nargs="*", metavar="KEY=VALUE", help="as in training")
    grid.add_argument("--nodes", default="1201", help="default 1201")
    study = action("study", "one of the paper's studies, as a CSV file and a figure")
    study.add_argument("name", choices=_STUDIES)
    study.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="passed to each run")
    study.add_argument("--size", choices=("quick", "paper"), default="quick")
    study.add_argument("--output", help="default: a new folder under outputs/")
    return actions
