"""A made-up book of 1,000 options on 50 names, priced by the command and name by name on a grid."""

import csv
import random
import tempfile
from pathlib import Path

import yaml
from common import Benchmark, estimate, table

import nnbsde

_NAMES, _OPTIONS_A_NAME, _RATE, _ALLOWED = 50, 20, 0.03, 0.003


def _name(number: int) -> tuple[dict, list[dict]]:
    """One asset's terms, and its long and short options at four maturities."""
    draw = random.Random(number)
    spot, low = round(draw.uniform(20, 300), 2), draw.uniform(0.12, 0.3)
    band = [round(low, 3), round(low + draw.uniform(0.05, 0.15), 3)]
    rows = [
        {
            "asset": f"N{number}",
            "type": draw.choice(["call", "put"]),
            "strike": round(spot * draw.uniform(0.8, 1.2), 1),
            "maturity": draw.choice([0.25, 0.5, 0.75, 1]),
            "quantity": draw.choice([-10, 10]) * draw.randint(1, 10),
        }
        for _ in range(_OPTIONS_A_NAME)
    ]
    return {"spot": spot, "volatility": band, "dividend": draw.choice([0, 0.01, 0.02])}, rows


def write_book(folder: Path) -> Path:
    """The contract file."""
    names = {f"N{number}": _name(number) for number in range(_NAMES)}
    rows = [row for _, own in names.values() for row in own]
    with (folder / "book.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    assets = {name: terms for name, (terms, _) in names.items()}
    terms = {"assets": assets, "book": "book.csv", "rate": _RATE, "correlation": 0.3}
    (folder / "book.yaml").write_text(yaml.safe_dump(terms, sort_keys=False))
    return folder / "book.yaml"


def true_value(side: str) -> float:
    """The sum of each name's price on the grid."""

    def on_grid(number: int) -> float:
        terms, rows = _name(number)
        alone = nnbsde.Contract(assets={f"N{number}": terms}, book=rows, rate=_RATE)
        return nnbsde.finite_difference(alone, side, n_nodes=801).value(terms["spot"])

    return sum(map(on_grid, range(_NAMES)))


def large_book(bench: Benchmark) -> str:
    with tempfile.TemporaryDirectory() as folder:
        run = bench.run(f"contract={write_book(Path(folder))}")
    true = {side: true_value(side) for side in ("upper", "lower")}
    band, lines = true["upper"] - true["lower"], []
    for side, value in true.items():
        low, high = run[side]["bracket"]
        errors = [abs(run[side][key] - value) / band for key in ("value", "policy_value")]
        met = bench.verdict(side, error=max(errors) <= _ALLOWED, coverage=low <= value <= high)
        shares = (f"{share:.2%}" for share in (*errors, (high - low) / band))
        lines.append([side, f"{value:.0f}", estimate(run[side]), *shares, met])
    header = "side | true | policy value | error of value | of policy value | bracket's width | met"
    cost = (
        f"The command took {run['cost'].seconds / 60:.0f} minutes and {run['cost'].peak_gb:.1f} GB."
    )
    return f"{table(header, lines)}\n\n{cost}"
