"""A network of your own: any module of the state and the control.

From this folder: nnbsde experiment=call_spread solver.network._target_=perceptron.Perceptron
"""

import torch
from torch import nn


class Perceptron(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        hidden = [nn.LazyLinear(width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, 1))

    def forward(self, x: torch.Tensor, a: torch.Tensor) -> torch.Tensor:
        return self.layers(torch.cat([x, a], 1))
