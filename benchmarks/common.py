"""What the suites share: the runs made so far, the targets missed, and how figures are written."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from cases import CONTROL_ALLOWED, CONTROL_ROWS, HEADLINE, Row
from measure import measure

Run = dict[str, Any]


@dataclass
class Benchmark:
    """Measures each configuration once, so that all ratios are within one run."""

    seeds: Sequence[int]
    runs: dict[tuple[str, ...], Run] = field(default_factory=dict)
    misses: list[str] = field(default_factory=list)

    def run(self, *overrides: str) -> Run:
        if overrides not in self.runs:
            print(*overrides, flush=True)
            self.runs[overrides] = run = measure(*overrides)
            sides = (estimate(run[side]) for side in ("upper", "lower") if side in run)
            print("   ", *sides, f"in {run['cost'].seconds:.0f} s", flush=True)
        return self.runs[overrides]

    def row(self, row: Row, solver: str, seed: int = 0, *more: str) -> Run:
        changes = [f"problem.{key}={value}" for key, value in row.changes.items()]
        named = f"experiment={row.experiment}", f"side={row.side}", f"solver={solver}"
        return self.run(*named, f"seed={seed}", *changes, *more)

    def paper_seconds(self) -> float:
        return solving(self.row(HEADLINE, "paper"))

    def verdict(self, label: str, **checks: bool) -> str:
        missed = ", ".join(name.replace("_", " ") for name, met in checks.items() if not met)
        self.misses += [f"{label}: {missed}"] * bool(missed)
        return f"**no: {missed}**" if missed else "yes"


def solving(run: Run) -> float:
    """Seconds in the backward and forward passes, without start-up or the bracket."""
    return run["seconds"]["backward"] + run["seconds"]["forward"]


def control_checks(errors: dict[str, float], time: float, brackets, true: float) -> dict[str, bool]:
    """The terms on which a control problem is met. `time` is relative to the paper's scheme."""
    checks = {name: error <= CONTROL_ROWS[0].allowed for name, error in errors.items()}
    checks |= {"control": errors["control"] <= CONTROL_ALLOWED, "time": time <= 2}
    return checks | {"bracket": all(low <= true <= high for low, high in brackets)}


def estimate(side: Run, name: str = "policy") -> str:
    """The policy's or the constant control's value, with its standard error."""
    return f"{side[f'{name}_value']:.4f} ± {max(side[f'{name}_stderr'], 1e-4):.4f}"


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
