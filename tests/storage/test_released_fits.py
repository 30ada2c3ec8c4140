"""Every kind of fit that a release stored gives the same answers, and its checkpoints go on."""

import json
import shutil
import warnings

import pytest
from helpers import FIXTURES
from released_cases import CASES, WITH_CHECKPOINTS, answers, solved

import nnbsde

STORED = FIXTURES / "format_2" / "every_fit"
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_stored_fit_answers_as_it_did_also_once_it_is_saved_again(name, tmp_path):
    problem, options = CASES[name]
    own = {"network": options["network"]} if "network" in options else {}
    loaded = nnbsde.load(STORED / f"{name}.pt", problem=problem, **own)
    loaded.save(tmp_path / "again.pt")
    again = nnbsde.load(tmp_path / "again.pt", problem=problem, **own)
    assert answers(again) == answers(loaded)
    for query, numbers in answers(loaded).items():
        expected = ANSWERS[name][query]
        assert numbers == pytest.approx(expected, abs=1e-4 * max(map(abs, expected))), query
    priced, result = again.evaluate(512), again.result
    assert result.policy_value == ANSWERS[name]["policy_value"]
    assert abs(priced.value - result.policy_value) <= 4 * (priced.stderr + result.policy_stderr)


@pytest.mark.parametrize("name", WITH_CHECKPOINTS)
def test_a_stored_checkpoint_keeps_its_dates_and_goes_on_to_the_same_price(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    kept = {path: path.read_bytes() for path in folder.rglob("*.pt")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*resumed without that check")
        result = solved(name, folder).result
    assert all(path.read_bytes() == before for path, before in kept.items())
    assert len(list(folder.rglob("*.pt"))) > len(kept)
    expected = ANSWERS[name]["policy_value"]
    assert result.policy_value == pytest.approx(expected, abs=4 * result.policy_stderr)
