"""What a grid of dates must resolve, beyond the problem's own events."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

# Up to this many, a payment's jumps lie at levels that lines can find, and the fit is so close that
# the time step is its main error. With more a jump has many faces, as a worst-of has.
FEW_NOISES = 2


class Spike(NamedTuple):
    """A narrow range of states, in which a payment is better than on either side."""

    crossing: float  # the time that the noise takes to cross it
    height: float
    states: Tensor  # (m, d), on its crest


@dataclass(frozen=True)
class TimeScales:
    dates: Sequence[float] = ()  # around which the problem's functions change abruptly
    has_all_dates: bool = True  # false if they do so too often
    longest_step: float = math.inf  # under which the controlled state can be followed
    spikes: Mapping[float, Spike] = field(default_factory=dict)  # by the payment's date
    jumps: Mapping[float, Tensor] = field(default_factory=dict)  # likewise, states (m, d) on them
    stop_crossing: float = math.inf  # that of any spike in the reward for stopping between dates
    grades_all_events: bool = False  # as formats 1 and 2 did, whose checkpoints keep their dates
