"""The sides of a run do their common work once, and no digit changes."""

import os
import tempfile
import time
from functools import partial

import pytest
import torch
from helpers import call_spread, tiny

from nnbsde.regression.network import training
from nnbsde.runtime.shared_results import computed_once, sharing_results
from nnbsde.runtime.side_by_side import CAN_FORK, run_tasks


def slow_process_number():
    time.sleep(0.2)
    return os.getpid()


@pytest.mark.skipif(not CAN_FORK, reason="tasks are only forked on Linux")
def test_of_tasks_with_the_same_inputs_one_computes():
    inputs = [torch.zeros(4), 1], [torch.zeros(4), 1], [torch.zeros(2, 2), 1], [torch.zeros(4), 2]
    tasks = [partial(computed_once, slow_process_number, each) for each in inputs]
    with sharing_results():
        (first, second, *others), _ = run_tasks(tasks, list, at_once=True)
    assert first == second
    assert len({first, *others}) == 3


def test_nothing_is_kept_beyond_the_block(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with sharing_results():
        assert [computed_once(partial(int, n), []) for n in (1, 2)] == [1, 1]
    assert computed_once(partial(int, 3), []) == 3
    assert not list(tmp_path.iterdir())


def test_without_a_temporary_folder_each_computes(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with sharing_results():
        assert [computed_once(partial(int, n), []) for n in (1, 2)] == [1, 2]


def test_the_second_side_trains_less_and_gives_the_same_digits(monkeypatch):
    trainings, train = [], training.train
    monkeypatch.setattr(training, "train", lambda *given: trainings.append(1) or train(*given))

    def bid():
        trainings.clear()
        result = tiny(call_spread(), side="lower").result
        return (result.policy_value, result.regression_value), len(trainings)

    alone, n_alone = bid()
    with sharing_results():
        tiny(call_spread(), side="upper")
        shared, n_shared = bid()
    assert shared == alone
    assert n_shared < n_alone
