"""Merton's portfolio problem: the share of wealth to hold in a stock, under power utility.

Run this file, or from its folder: nnbsde --config-dir conf experiment=portfolio
"""

import torch

import nnbsde


class Portfolio(nnbsde.ControlProblem):
    initial_state = (1.0,)  # wealth
    positive_states = True
    horizon = 1.0
    controls = nnbsde.Box(0.0, 2.0)  # the share in the stock

    def __init__(self, excess_return: float = 0.04, volatility: float = 0.3) -> None:
        self.excess_return, self.volatility = excess_return, volatility

    def drift(self, t: float, x: torch.Tensor, a: torch.Tensor) -> torch.Tensor:
        return self.excess_return * a * x

    def diffusion(self, t: float, x: torch.Tensor, a: torch.Tensor) -> torch.Tensor:
        return self.volatility * a * x

    def terminal_reward(self, x: torch.Tensor) -> torch.Tensor:
        return 2 * x[:, 0].clamp_min(0).sqrt()


if __name__ == "__main__":
    solution = nnbsde.solve(Portfolio(), solver="fast")
    print(solution)
    print(f"share in the stock: {solution.control(0, [1.0]).item():.3f}; exactly {8 / 9:.3f}")
