"""A user's module of (x, a), between the scalings that make it easy to train."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from nnbsde.errors import InputError
from nnbsde.heads.objective import Objective
from nnbsde.regression.model.parts import InputScaling
from nnbsde.regression.q_network.fit import QNetwork
from nnbsde.simulation.estimate import CHUNK_NUMBERS

_SIGNATURE_ROWS = 16
_SAME_OUTPUT = 1e-3  # far above the rounding of another device, in outputs of order one


class OwnNetwork(QNetwork):
    """The module f sees standardised states u, and controls mapped onto [-1, 1].

        V(x) = level + scale * f(u, 0)
        advantage(x, a) = effect * f(u, a)

    In the problem's units the control moves Q far too little for any network to learn it beside
    V. With a scale for each, both are of order one.
    """

    def __init__(self, module: nn.Module, scaling: dict[str, Tensor]) -> None:
        super().__init__()
        self.module, self.scaling, self._input_scaling = module, scaling, InputScaling(**scaling)

    def value(self, x: Tensor) -> Tensor:
        u, scaling = self.standardise(x), self.scaling
        centred = self.output(u, u.new_zeros(len(u), len(scaling["control_centre"])))
        return scaling["level"] + scaling["scale"] * centred

    def advantages(self, x: Tensor, sign: float) -> Objective:
        return _Advantages(self, x, sign)

    def standardise(self, x: Tensor) -> Tensor:
        return self._input_scaling(x).u.T

    def unit(self, a: Tensor) -> Tensor:
        return (a - self.scaling["control_centre"]) / self.scaling["control_reach"]

    def output(self, u: Tensor, unit: Tensor) -> Tensor:
        """The module's own output (n,)."""
        parts = zip(u.split(CHUNK_NUMBERS // 8), unit.split(CHUNK_NUMBERS // 8), strict=True)
        return torch.cat([self.module(*rows).reshape(-1) for rows in parts])

    def state(self) -> dict[str, Any]:
        weights = dict(self.module.state_dict())
        return {"weights": weights, "scaling": self.scaling, "signature": self._signature()}

    @classmethod
    def restored(cls, module: nn.Module, state: dict[str, Any]) -> OwnNetwork:
        """Stored weights in a copy of `module`, which must then compute what was stored."""
        network = cls(working_copy(module, state["signature"]), state["scaling"])
        try:
            network.module.load_state_dict(state["weights"])
            same = network._signature().allclose(state["signature"], _SAME_OUTPUT, _SAME_OUTPUT)
            fault = None if same else "with the stored weights it gives other outputs"
        except Exception as error:
            fault = str(error).strip().splitlines()[-1].strip(" \t.")
        if fault:
            raise InputError(
                f"network is not the one that was trained: {fault}. Build it from the same class "
                "with the same arguments"
            )
        return network

    def _signature(self) -> Tensor:
        """Outputs at fixed inputs. Weights alone cannot tell a tanh from a ReLU."""
        centre, k = self.scaling["centre"], len(self.scaling["control_centre"])
        count = _SIGNATURE_ROWS * (len(centre) + k)
        inputs = torch.arange(count, device=centre.device).to(centre).square().sin()
        return self.output(*inputs.view(_SIGNATURE_ROWS, -1).split([len(centre), k], 1))


def working_copy(module: nn.Module, like: Tensor) -> nn.Module:
    """The user's own object is never changed. In evaluation mode a row's output is its own."""
    if not isinstance(module, nn.Module):
        hint = "; call the class to make one" if isinstance(module, type) else ""
        raise InputError(f"network must be an instance of torch.nn.Module, not {module!r}{hint}")
    try:
        return deepcopy(module).to(like.device, like.dtype).eval()
    except Exception as error:
        raise InputError(
            f"network cannot be copied, which each date needs: {type(error).__name__}: {error}"
        ) from error


class _Advantages(Objective):
    def __init__(self, network: OwnNetwork, x: Tensor, sign: float) -> None:
        self.network, self.x, self.u = network, x, network.standardise(x)
        self.factor = sign * network.scaling["effect"]

    def __call__(self, a: Tensor) -> Tensor:
        return self.factor * self.network.output(self.u, self.network.unit(a))
