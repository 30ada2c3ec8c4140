import numpy as np
import pytest
import torch

from nnbsde import StorageError
from nnbsde.runtime.tape import TAPE_PATHS, record, replay
from nnbsde.runtime.tape_operations import allocation, operation, tensors_in

X = torch.rand(256, 2, generator=torch.Generator().manual_seed(0))
WEIGHTS = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
INPUT, HUGE = {"slot": 0}, 10**6


def masked(x):
    y = torch.zeros(len(x))
    y[x[:, 0] > 0.5] = x[x[:, 0] > 0.5][:, 1].sqrt()
    return y


def copied_out(x):
    y = torch.zeros(len(x), 2)
    y[:, 0] = x[:, 0]
    return x * (2 if y.numpy().max() > 9 else 1)


ARITHMETIC = [
    masked,
    lambda x: x.sum(1).sin() * float(WEIGHTS[0, 1]) + WEIGHTS.numpy()[1, 1],
    lambda x: torch.nn.functional.softplus(x @ WEIGHTS + WEIGHTS[0]).logsumexp(1),
    lambda x: (
        torch.einsum("ni,ij,nj->n", x, WEIGHTS, x)
        + torch.nn.functional.linear(x, WEIGHTS, WEIGHTS[0]).amax(1)
    ),
    lambda x: torch.diag_embed(x) + torch.eye(2) * torch.linspace(0, 1, 2) + torch.arange(2),
    lambda x: torch.nn.functional.pad(torch.cat([x, x.repeat(1, 3)], 1), (1, 2)).cumsum(1),
    lambda x: torch.stack(x.unbind(1), 1).sort(1).values.index_select(1, torch.tensor([1, 1, 0])),
    lambda x: WEIGHTS[(x > 0.5).long()].flatten(1).std(1) + torch.special.ndtr(x).prod(1),
    lambda x: torch.where(x > 0.5, x.clamp(0.6, 0.7), 0.0).max(1).values ** 2 + x.norm(dim=1),
]


@pytest.mark.parametrize("function", ARITHMETIC)
def test_arithmetic_is_replayed_within_its_planned_size(function):
    tape, far = record(function, [X]), 20 * X[:200]
    torch.testing.assert_close(replay(tape, far), function(far))
    slots = [X[:TAPE_PATHS].clone()]
    for name, args, kwargs in tape["steps"]:
        args, kwargs = decoded(args, slots), {k: decoded(v, slots) for k, v in kwargs.items()}
        known = {t.untyped_storage().data_ptr() for t in tensors_in(args)}
        planned, made = allocation(name, args, kwargs), operation(name)(*args, **kwargs)
        slots += tensors_in(made)
        for part in tensors_in(made):
            assert part.untyped_storage().data_ptr() in known or part.numel() <= planned, name


def decoded(value, slots):
    if isinstance(value, list):
        return [decoded(item, slots) for item in value]
    if not isinstance(value, dict):
        return value
    return slots[value["slot"]] if "slot" in value else vars(torch).get(value.get("option"))


@pytest.mark.parametrize(
    "function",
    [
        copied_out,
        lambda x: x - x.mean(),
        lambda x: x * (len(x) > 150),
        lambda x: x * x[0, 0].item(),
        lambda x: 2 * x if (x > 9).any() else x,
        lambda x: 2 * x if max(x[:, 0].tolist()) > 9 else x,
        lambda x: 2 * x if np.asarray(x.detach()).max() > 9 else x,
        lambda x: x if torch.equal(x, x.clamp_max(9)) else 2 * x,
        lambda x: 2 * x if len(x[x > 9]) else x,
        lambda x: 2 * x if x[x > 9].abs().shape[0] else x,
        lambda x: 2 * x if (x > 9).nonzero().numel() else x,
        lambda x: x + torch.rand_like(x),
    ],
)
def test_what_a_replay_could_get_wrong_is_not_recorded(function):
    assert record(function, [X]) is None


def test_a_dependence_on_the_batch_is_sought_in_far_states_too():
    def function(x):
        return x - (x - 9).relu().mean()

    assert record(function, [X], [20 * X]) is None


@pytest.mark.parametrize(
    "name",
    ["from_file.default", "mul.left_t", "split.str", "randn.default", "add.__class__", "add"],
)
def test_only_listed_operations_are_replayed(name):
    with pytest.raises(StorageError, match="not plain tensor arithmetic"):
        replay({"steps": [[name, [[1], 9], {}]], "result": None}, X)


COLUMN = torch.zeros(1, 1).expand(HUGE, 1)
SMALL = ["zeros.default", [[2**24]], {}]


@pytest.mark.parametrize(
    "steps",
    [
        [["zeros.default", [[HUGE, HUGE]], {}]],
        [["zeros.default", [[0, HUGE, HUGE]], {}], ["sum.dim_IntList", [{"slot": 1}, [0]], {}]],
        [["new_full.default", [INPUT, [HUGE, HUGE], 1], {}]],
        [["arange.start_step", [0, 1, 1e-12], {}]],
        [["linspace.default", [0, 1, HUGE**2], {}]],
        [["eye.default", [HUGE], {}]],
        [["repeat.default", [INPUT, [HUGE, HUGE]], {}]],
        [["constant_pad_nd.default", [INPUT, [0, HUGE, 0, HUGE]], {}]],
        [["diag_embed.default", [INPUT, HUGE], {}]],
        [["expand.default", [INPUT, [HUGE, HUGE, -1, -1]], {}]],
        [["add.Tensor", [COLUMN, COLUMN.T], {}]],
        [["mm.default", [COLUMN, COLUMN.T], {}]],
        [["index.Tensor", [INPUT, [COLUMN.long(), COLUMN.T.long()]], {}]],
        [["index_select.default", [COLUMN.T, 0, COLUMN[:, 0].long()], {}]],
        [["unbind.int", [torch.zeros(1).expand(10 * HUGE)], {}]],
        [["abs.default", [COLUMN.expand(HUGE, HUGE)], {}]],
        [SMALL, ["cat.default", [[{"slot": 1}] * 10_000], {}]],
        [["empty.memory_format", [[2**24]], {}]] * 10_000,
    ],
)
def test_a_tape_cannot_take_much_memory(steps):
    with pytest.raises(StorageError, match="more than the limit"):
        replay({"steps": steps, "result": None}, X)


@pytest.mark.parametrize(
    "step", [["diag_embed.default", [INPUT], {"offset": HUGE}], ["add.Tensor", [{"slot": 9}], {}]]
)
def test_a_damaged_tape_is_named(step):
    with pytest.raises(StorageError):
        replay({"steps": [step], "result": None}, X)


def test_format_one_could_hold_a_comparison_that_gives_no_tensor():
    steps = [["equal.default", [INPUT, INPUT], {}], ["neg.default", [INPUT], {}]]
    assert replay({"steps": steps, "result": {"slot": 2}}, X).equal(-X)
