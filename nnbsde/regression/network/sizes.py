"""How large the network and its targets are. Both the fit and the memory estimate ask here."""

from enum import IntEnum

from nnbsde.problem.check import Dimensions
from nnbsde.runtime.memory import Footprint
from nnbsde.runtime.settings import Settings
from nnbsde.simulation.draws import MOST_STRATIFIED_NOISES

# A network that sees every coordinate pays d^2 for each Hessian, so a state larger than this
# is seen through a projection: a few learned combinations of its coordinates.
_LARGEST_DIRECT_STATE = 5
# The projection's ranks: enough for a basket or a spread of baskets, and for a second try.
NARROW_RANK, _WIDE_RANK = 3, 16

# Each further input widens the layers, but only so far: Gauss-Newton's cost for each path grows
# as the fourth power of the width.
_UNITS_AN_INPUT, _MOST_EXTRA_UNITS = 2, 12

_FEWEST_TO_POOL, _MOST_POOLS = 3, 4  # a plain network fits any payoff on two assets well
_FEWEST_PATHS = 1024  # a pooled network learns fewer by heart, and is wild between them
_CROWDED = 0.25  # weights for each path; half of the targets' noise then passes into the fit
_MOST_POOLED_DRAWS = 4  # times the usual number; the longest steps of the default grid take that
_WEIGHTS_A_KNOT = 4
# The most knots in a score, and the fewest paths for each weight. Every path shows every score of
# a sum, but only the leading few of an extreme.
_IN_A_SUM, _BESIDE_EXTREMES = (6, 3), (2, 6)

_MANY_NOISES_DIVISOR = 4  # of the draws, where they cannot be spread evenly and each is dear
_MOST_NOISES_AT_A_JUMP = 32  # where the draws place the jump, so that they are worth more


class Roughness(IntEnum):
    """Times the usual draws. A mean over a kink converges slowly, and over a jump slower still."""

    SMOOTH = 1
    KINK = 4
    JUMP = 8


def first_rank(n_states: int) -> int | None:
    """The rank of the projection to try first; None means that the state is seen whole."""
    return NARROW_RANK if n_states > _LARGEST_DIRECT_STATE else None


def wider_rank(n_states: int) -> int | None:
    """The rank to try when the narrow one fits badly."""
    return _WIDE_RANK if n_states > _WIDE_RANK else None


def layer_width(settings: Settings, n_inputs: int) -> int:
    return settings.width + min(_UNITS_AN_INPUT * (n_inputs - 1), _MOST_EXTRA_UNITS)


def pooled_width(settings: Settings, n_pools: int) -> int:
    """With only the sum to go by, the MLP has little to do."""
    return settings.width + n_pools if n_pools else max(settings.width // 2, 1)


def knot_count(settings: Settings, n_states: int, n_pools: int) -> int:
    """The knots of each score, as far as the paths can pin down their weights."""
    most, paths_a_weight = _BESIDE_EXTREMES if n_pools else _IN_A_SUM
    spare = settings.n_paths // paths_a_weight // n_states - _other_weights(n_pools)
    return min(max(spare // _WEIGHTS_A_KNOT, 0), most)


def can_pool(settings: Settings, n_states: int, n_noises: int) -> bool:
    """Whether a pooled network could beat a plain one, and has enough paths for its weights."""
    has_paths = settings.n_paths >= max(n_states * _other_weights(_MOST_POOLS), _FEWEST_PATHS)
    return min(n_states, n_noises) >= _FEWEST_TO_POOL and has_paths


def _other_weights(n_pools: int) -> int:
    """A coordinate's two lines, its part of the index, and an offset for each pool."""
    return 3 + n_pools


def pair_count(settings: Settings, n_noises: int, roughness: Roughness) -> int:
    """How many antithetic pairs of draws each target averages."""
    n_pairs = settings.n_pairs * roughness
    if n_noises > (
        _MOST_NOISES_AT_A_JUMP if roughness is Roughness.JUMP else MOST_STRATIFIED_NOISES
    ):
        n_pairs //= _MANY_NOISES_DIVISOR
    return max(1, n_pairs)


def pooled_pair_count(settings: Settings, n_weights: int, step_length: float) -> int:
    """The fewest pairs for a pooled network, on a step that is this many mean steps long.

    Many weights fit the targets' noise, which grows with the step, and spoil the deltas.
    """
    if n_weights <= _CROWDED * settings.n_paths:
        return settings.n_pairs
    return settings.n_pairs * min(max(round(2 * step_length), 2), _MOST_POOLED_DRAWS)


def footprint(settings: Settings, size: Dimensions) -> Footprint:
    """The memory of the largest network and the roughest date that a solve can meet."""
    n_inputs = wider_rank(size.state) or size.state
    width = layer_width(settings, n_inputs)
    n_weights = (width + 1) * (width + n_inputs + 2)
    n_pooled, scores, n_pairs = 0, 0, pair_count(settings, size.noise, Roughness.JUMP)
    if can_pool(settings, size.state, size.noise):
        n_pairs = max(n_pairs, _MOST_POOLED_DRAWS * settings.n_pairs)
        n_knots = knot_count(settings, size.state, 0)
        scores = size.state * (_WEIGHTS_A_KNOT * n_knots + _other_weights(_MOST_POOLS))
        n_pooled = scores + (pooled_width(settings, _MOST_POOLS) + _MOST_POOLS) ** 2
    # The counts of temporaries below are generous, since running out costs more than refusing.
    n_draws = 2 * n_pairs + 2
    targets = n_draws * (size.state + 2 * size.noise + 4)
    hessians = (3 * n_inputs + 8) * (width + size.state) + 4 * size.control
    return Footprint(
        numbers_a_path=targets + hessians + 4 * scores,
        numbers_a_fit=max(n_weights + 2 * _WIDE_RANK * size.state, n_pooled),
        # five float64 matrices for the normal equations
        fixed_bytes=5 * 8 * max(n_weights, n_pooled) ** 2,
    )
