"""A small network from times and states to a policy's choices, which `torch.export` accepts."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from nnbsde.problem.controls import ControlSet, FiniteSet
from nnbsde.simulation.estimate import Estimate

_WIDTH = 64


class Choice(nn.Module):
    """Turns outputs into members of a set: the likeliest point, or a number within each range."""

    points: Tensor | None
    centre: Tensor
    spread: Tensor

    def __init__(self, among: ControlSet, seen: Tensor) -> None:
        """`seen` (n, k) are choices that set the scale."""
        super().__init__()
        self.register_buffer(
            "points", among.points.to(seen) if isinstance(among, FiniteSet) else None
        )
        self.register_buffer("centre", seen.mean(0))
        self.register_buffer("spread", seen.std(0).nan_to_num().clamp_min(1e-30))
        self.n_outputs = among.dim if self.points is None else len(self.points)

    def forward(self, outputs: Tensor, low: Tensor, high: Tensor) -> Tensor:
        if self.points is None:
            return (self.centre + self.spread * outputs).clamp(low, high)
        points = self.points[None]
        holds = ((low[..., None, :] <= points) & (points <= high[..., None, :])).all(2)
        return self.points[outputs.masked_fill(~holds, -torch.inf).argmax(1)]

    def losses(self, outputs: Tensor, wanted: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """(n,). Going past a bound costs nothing where the bound itself is wanted."""
        if self.points is not None:
            which = torch.cdist(wanted, self.points).argmin(1)
            return nn.functional.cross_entropy(outputs, which, reduction="none")
        missed = outputs - (wanted - self.centre) / self.spread
        is_free = ((wanted <= low) & (missed < 0)) | ((wanted >= high) & (missed > 0))
        return (missed.masked_fill(is_free, 0).square() + 1e-3).sqrt().mean(1)


class PolicyModule(nn.Module):
    """Maps times (n,) and states (n, d) to controls (n, k).

    For a problem with impulses it gives (controls, acts, sizes), where `acts` (n,) says who makes
    the move in `sizes` (n, j). `loss` is by how much it does worse than the solution's policy.
    """

    loss: Estimate
    positive: Tensor
    centre: Tensor
    spread: Tensor
    kinks: Tensor
    dates: Tensor
    ends: Tensor
    impulse_ends: Tensor

    def __init__(
        self,
        seen: Tensor,
        positive: Tensor,
        kinks: Sequence[float],
        sets: dict[float, ControlSet],
        own_bounds: Callable[[Tensor], tuple[Tensor, Tensor]] | None,
        control: Choice,
        impulse: tuple[Choice, ControlSet] | None,
    ) -> None:
        """`seen` (n, d) are typical states. With no `kinks`, time plays no part."""
        super().__init__()
        plain = seen.clamp_min(1e-30).log().where(positive, seen)
        ends = torch.stack([torch.stack([each.low, each.high]) for each in sets.values()])
        buffers = {"positive": positive, "centre": plain.mean(0), "spread": plain.std(0)}
        buffers["spread"] = buffers["spread"].where(buffers["spread"] > 0, 1.0)
        buffers |= {"kinks": seen.new_tensor(kinks), "dates": seen.new_tensor([*sets][1:])}
        if impulse:
            buffers["impulse_ends"] = torch.stack([impulse[1].low, impulse[1].high]).to(seen)
        for name, tensor in (buffers | {"ends": ends.to(seen)}).items():
            self.register_buffer(name, tensor)
        self.control, self.impulse, self._own_bounds = control, impulse and impulse[0], own_bounds
        self.sizes = [control.n_outputs, *([1, impulse[0].n_outputs] if impulse else [])]
        widths = [seen.shape[1] + 3 * bool(kinks), _WIDTH, _WIDTH, _WIDTH]
        layers = [(nn.Linear(a, b), nn.SiLU()) for a, b in pairwise(widths)]
        last = nn.Linear(_WIDTH, sum(self.sizes))
        self.network = nn.Sequential(*(each for pair in layers for each in pair), last).to(seen)

    def outputs(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        u = (x.clamp_min(1e-30).log().where(self.positive, x) - self.centre) / self.spread
        if len(self.kinks):  # a policy changes fastest just before one
            after = (t[:, None] >= self.kinks[:-1]).sum(1)
            left = ((self.kinks[after] - t) / self.kinks[-1]).clamp_min(0)
            times = t / self.kinks[-1], left.sqrt(), left.pow(0.25)
            u = torch.cat([u, 4 * torch.stack(times, 1) - 2], 1)
        return self.network(u).split(self.sizes, 1)

    def bounds(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.ends[(t[:, None] >= self.dates).sum(1)].unbind(1)
        if self._own_bounds is None:
            return low, high
        least, most = self._own_bounds(x)
        return low.maximum(least), high.minimum(most)

    def forward(self, t: Tensor, x: Tensor) -> Tensor | tuple[Tensor, Tensor, Tensor]:
        first, *others = self.outputs(t, x)
        controls = self.control(first, *self.bounds(t, x))
        if self.impulse is None:
            return controls
        return controls, others[0][:, 0] > 0, self.impulse(others[1], *self.impulse_ends)
