"""A backward pass's finished steps, one small file each.

No random state is stored: every step's streams follow from the seed and the step's index.
"""

import warnings
from pathlib import Path
from typing import Any

from nnbsde.errors import InputError, InputWarning
from nnbsde.problem.base import positive_mask
from nnbsde.problem.plan import Plan
from nnbsde.simulation.randomization import TrainingPaths
from nnbsde.storage.files import read_record, write_record
from nnbsde.storage.fingerprint import Fingerprint, differences
from nnbsde.storage.path_signature import path_signature, same_dates, same_signature

_MANIFEST = "identity.pt"
_UNCHECKED = (
    "{} is of format 1, and knows its problem only by training paths that are now drawn in another "
    "way. It is resumed without that check; if you have changed the problem, use a new folder."
)


class Checkpoint:
    """Every process reads the folder; only the first writes to it."""

    def __init__(
        self, folder: Path, plan: Plan, paths: TrainingPaths, fingerprint: Fingerprint
    ) -> None:
        self.folder, self.workers, self.fingerprint = folder, plan.workers, fingerprint
        self.identity = plan.identity() | {"problem": path_signature(paths)}
        # Format 1 steered its paths in another way, and took the logarithm of any positive state.
        declared = positive_mask(plan.problem, paths.region.low)
        self._has_format_1_paths = paths.guide is None and declared.equal(paths.region.positive)

    def open(self, n_steps: int) -> list[dict[str, Any]]:
        """The states saved so far, last date first. Refuses those of another configuration."""
        states: list[dict[str, Any]] = []
        for index in reversed(range(n_steps)):
            if not self._step(index).exists():
                break
            states.append(read_record(self._step(index), "checkpoint", self.workers.device)["fit"])
        manifest = self.folder / _MANIFEST
        if manifest.exists():
            self._require_same_run(read_record(manifest, "checkpoint"))
        # Also a barrier: nothing is written until every process has read.
        found = int(self.workers.reduce(self.workers.tensor(len(states)), "min"))
        if self.workers.rank == 0 and not manifest.exists():
            contents = {"identity": self.identity, "fingerprint": self.fingerprint}
            write_record(manifest, "checkpoint", contents)
        return states[:found]

    def add(self, index: int, state: dict[str, Any]) -> None:
        if self.workers.rank == 0:
            write_record(self._step(index), "checkpoint", {"fit": state})

    def _require_same_run(self, manifest: dict[str, Any]) -> None:
        before, workers = manifest["identity"], self.workers
        differs = not same_signature(before["problem"], self.identity["problem"])
        if differs and "fingerprint" not in manifest and not self._has_format_1_paths:
            differs = not same_dates(before["problem"], self.identity["problem"])
            warnings.warn(_UNCHECKED.format(self.folder), InputWarning, stacklevel=2)
        if "fingerprint" in manifest and workers.rank == 0:  # it is from this process's paths
            differs |= bool(differences(manifest["fingerprint"], self.fingerprint))
        differs = bool(workers.reduce(workers.tensor(differs), "max"))
        require_same(before | {"problem": False}, self.identity | {"problem": differs}, self.folder)

    def _step(self, index: int) -> Path:
        return self.folder / f"step-{index:05}.pt"


def has_checkpoint(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def require_same(before: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    """Refuse to resume if any key of `before` has another value `now`."""
    changes = [
        "the problem has changed" if key == "problem" else f"{key} was {old!r} and is now {new!r}"
        for key, old in before.items()
        if old != (new := now.get(key))
    ]
    if changes:
        raise InputError(
            f"cannot resume {folder}: {'; '.join(changes)}. Undo the change, or use a new folder"
        )
