"""The families, and which problem each seed and number stands for."""

import zlib
from contextlib import suppress
from itertools import cycle, islice

import numpy as np

from proving_ground.case import Case
from proving_ground.cole_hopf import cole_hopf
from proving_ground.contracts import WorthlessError, many_assets, one_asset
from proving_ground.controlled_jumps import controlled_jumps
from proving_ground.exits import exits, no_horizon
from proving_ground.hard_contracts import hard_contracts
from proving_ground.hard_controls import hard_controls
from proving_ground.interventions import constraints, impulses, stop_costs
from proving_ground.jumps import jumps
from proving_ground.linear_quadratic import linear_quadratic
from proving_ground.merton import merton
from proving_ground.portfolios import portfolios
from proving_ground.surfaces import surfaces
from proving_ground.term_sheets import term_sheets

# One turn of the draws. Contracts come most often, as they do in use.
_TURN = (one_asset, linear_quadratic, one_asset, many_assets, one_asset, cole_hopf)
_TURN += (one_asset, merton, one_asset, many_assets, jumps, linear_quadratic)
_TURN += (hard_contracts, hard_controls, surfaces, surfaces, term_sheets, term_sheets, portfolios)
_TURN += (exits, constraints, impulses, controlled_jumps, no_horizon, stop_costs)
FAMILIES = {family.__name__: family for family in _TURN}


def draws(n: int, families: list[str]) -> list[tuple[str, int]]:
    """The first `n` among these families, each with its number within its own."""
    names = list(islice(cycle(f.__name__ for f in _TURN if f.__name__ in families), n))
    return [(name, names[:i].count(name)) for i, name in enumerate(names)]


def drawn(family: str, seed: int, number: int) -> Case:
    """It depends on nothing else, so a new family changes no other's problems."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode()), number])
    while True:
        with suppress(WorthlessError):
            return FAMILIES[family](rng)
