"""Runs one solve in a process of its own, so that its time and peak memory are its own."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def measure(*overrides: str) -> dict[str, Any]:
    """The command's result.json, with `peak_gb` and, for a contract, each side's delta."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, folder, *overrides]
        finished = subprocess.run(command, capture_output=True, text=True, check=False)
        if finished.returncode:
            sys.exit(f"{' '.join(overrides)} failed:\n{finished.stderr}")
        return json.loads(finished.stdout.splitlines()[-1])


def _child(folder: str, overrides: list[str]) -> None:
    import nnbsde
    from nnbsde.cli.main import main

    if code := main([*overrides, "report=false", f"hydra.run.dir={folder}"]):
        sys.exit(code)
    if not (path := Path(folder, "result.json")).exists():
        return  # a rank that does not write
    result = json.loads(path.read_text())
    unit = 2**30 if sys.platform == "darwin" else 2**20
    result["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    for side in {"upper", "lower"} & set(result) if result["is_contract"] else ():
        result[side]["delta"] = next(
            iter(nnbsde.hedge(nnbsde.load(folder, side=side)).delta.values())
        )
    print(json.dumps(result))


if __name__ == "__main__":
    _child(sys.argv[1], sys.argv[2:])
