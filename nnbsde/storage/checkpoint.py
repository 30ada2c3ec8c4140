"""A backward pass's finished steps, one small file each.

No random state is stored: every step's streams follow from the seed and the step's index.
"""

import warnings
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch

from nnbsde.errors import DamagedFileError, InputError, InputWarning, already_warned
from nnbsde.problem.base import positive_mask
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.regression.backward import Journals
from nnbsde.simulation.randomization import TrainingPaths
from nnbsde.storage.files import FORMAT, read_record, write_record
from nnbsde.storage.fingerprint import ATTRIBUTES, differences, fingerprint_on
from nnbsde.storage.path_signature import path_signature, same_dates, same_signature

_MANIFEST = "identity.pt"
_REFITTED = "the run goes on from the last whole date"
_UNCHECKED = (
    "{} is of format {}, and knows its problem's functions only on training paths that are now "
    "drawn in another way. It is resumed without that check; if you have changed the problem, use "
    "a new folder."
)


def journals(plan: Plan, folder: Path | None, is_derived: bool) -> Journals:
    if folder is None:
        return lambda paths, name: None
    return lambda paths, name: Checkpoint(folder / name, plan, paths, is_derived)


class Checkpoint:
    """Every process reads the folder; only the first writes to it."""

    def __init__(self, folder: Path, plan: Plan, paths: TrainingPaths, is_derived: bool) -> None:
        self._is_derived = is_derived
        self.folder, self.workers, self.fingerprint = folder, plan.workers, fingerprint_on(paths)
        self.identity = plan.identity() | {"problem": path_signature(paths)}
        # The first format that drew the same paths. Format 1 took the logarithm of any positive
        # state, and formats 1 and 2 had other guides.
        has_logarithms = positive_mask(plan.problem, paths.region.low).equal(paths.region.positive)
        since = FORMAT if paths.guide or paths.mixture else 1 if has_logarithms else 2
        corrected = structure_of(plan.problem).first_format_with_these_steps()
        self._same_paths_since = max(since, corrected)

    def open(self, n_steps: int) -> list[dict[str, Any]]:
        """The states saved so far, last date first. Refuses those of another configuration.

        A derived job is not the user's to set right, so it leaves such steps alone and starts anew.
        """
        manifest = _whole_record(self.folder / _MANIFEST, "its dates are fitted again")
        try:
            if manifest:
                self._require_same_run(manifest)
        except InputError:
            if not self._is_derived:
                raise
            self.folder /= "anew"
            return self.open(n_steps)
        steps = (
            _whole_record(self._step(index), _REFITTED, self.workers.device)
            for index in reversed(range(n_steps if manifest else 0))
        )
        states = [step["fit"] for step in takewhile(bool, steps)]
        # Also a barrier: nothing is written until every process has read.
        found = int(self.workers.reduce(self.workers.tensor(len(states)), "min"))
        if self.workers.rank == 0 and not manifest:
            for unknown in self.folder.glob("step-*.pt"):  # nothing says of which run they are
                unknown.unlink()
            contents = {"identity": self.identity, "fingerprint": self.fingerprint}
            write_record(self.folder / _MANIFEST, "checkpoint", contents)
        return states[:found]

    def add(self, index: int, state: dict[str, Any]) -> None:
        if self.workers.rank == 0:
            write_record(self._step(index), "checkpoint", {"fit": state})

    def _require_same_run(self, manifest: dict[str, Any]) -> None:
        before, workers = manifest["identity"], self.workers
        theirs, ours = manifest.get("fingerprint"), self.fingerprint
        differs = not same_signature(before["problem"], self.identity["problem"])
        # The fingerprint is from the first process's paths.
        changed = differences(theirs, ours) if theirs and workers.rank == 0 else []
        is_unchecked = (differs or changed) and manifest["format"] < self._same_paths_since
        if is_unchecked:
            differs = not same_dates(before["problem"], self.identity["problem"])
            message = _UNCHECKED.format(self.folder, manifest["format"])
            warnings.warn(message, InputWarning, stacklevel=2)
        differs |= any(name in ATTRIBUTES or not is_unchecked for name in changed)
        differs = workers.anywhere(differs)
        require_same(before | {"problem": False}, self.identity | {"problem": differs}, self.folder)

    def _step(self, index: int) -> Path:
        return self.folder / f"step-{index:05}.pt"


def has_checkpoint(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def is_of_earlier_format(folder: Path | None) -> bool:
    with already_warned():  # opening the checkpoint will tell of any damage
        manifest = _whole_record(folder / _MANIFEST, "") if folder else {}
    return manifest.get("format", FORMAT) < FORMAT


def _whole_record(path: Path, remedy: str, device: torch.device | str = "cpu") -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    try:
        return read_record(path, "checkpoint", device) if path.exists() else {}
    except DamagedFileError:
        warnings.warn(f"{path} is truncated or damaged, so {remedy}", InputWarning, stacklevel=2)
        return {}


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
