"""The one place that decides how a date is fitted. Each decision is logged, at the level DEBUG."""

import logging
from dataclasses import dataclass, field, replace

from nnbsde.regression.interface import Step
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network import sizes
from nnbsde.regression.network.bounded import BOUNDED_DECAY, bounded_coordinates, spread_along
from nnbsde.regression.network.sizes import Roughness
from nnbsde.regression.network.steep import jump_ahead, on_sharp_payment, on_steep_layer
from nnbsde.regression.network.training import PATIENT, Effort, has_many_events
from nnbsde.runtime.settings import Settings

# Within this many steps of a payoff or an event, the value's curvature changes so much in one
# step that the later date's Hessian cannot pick this date's control.
_STEPS_NEAR_KINK = 2
_MORE_ITERATIONS = 4  # times the usual number, to keep up with that change, or with a jump
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    step: Step = field(repr=False)  # with the states to fit on
    n_pairs: int  # of draws, that each target averages
    draft: Effort | None  # of a first fit under a plain control, which then picks the controls
    effort: Effort
    jump: float  # the size of any jump at the end of this stretch between events
    is_steep: bool  # whether some states have been moved onto it
    blurs: bool  # whether a pooled model's hinges are first smoothed by the step's noise


def recipe_for(step: Step, later: ValueModel | None, settings: Settings) -> Recipe:
    """`later` is the model of the next date, or None at the horizon."""
    if is_bounded := (bounded := bounded_coordinates(step)).any():
        step = spread_along(step, bounded)
    # Each of many events changes the value little, so only the step onto it gets a draft.
    is_one_of_many = has_many_events(step) and later is not None
    reach = 0 if is_one_of_many else _STEPS_NEAR_KINK * step.dt
    near_kink = step.time_to_kink == 0 or step.time_to_kink < reach
    if is_one_of_many:  # each half of the paths in turn; so many dates average out their noise
        half = len(step.states) // 2
        rows = slice(0, half) if step.index // 2 % 2 else slice(half, None)
        step = replace(step, pairs=(step.states[rows], step.marks[rows]))
    is_smooth = step.paths.trend_alone or (later and later.transform.is_exponential)
    steep = None
    if not is_smooth:
        step, spike = on_sharp_payment(step)
        steep = on_steep_layer(step, near_kink) or ((step, spike) if spike else None)
    step, jump = steep or (step, jump_ahead(step))

    is_pooled = later is not None and isinstance(later.encoder, Pooling)
    usual, more = Effort(settings.iterations, 1), Effort(_MORE_ITERATIONS * settings.iterations, 2)
    # Between events a jump must be smoothed away in a fraction of the usual dates. Units that stay
    # sharp would ripple the Hessian, so they get that much more decay, and time to give way.
    shortage = min(settings.n_steps / step.steps_in_stretch, _MORE_ITERATIONS)
    if jump and shortage > 2 and not (is_one_of_many or is_pooled):
        usual = more = Effort(more.max_iterations, PATIENT, shortage)
    if is_bounded:
        usual, more = (each._replace(decay=BOUNDED_DECAY) for each in (usual, more))
    is_hard = not is_one_of_many if near_kink else bool(steep)

    roughness = Roughness.KINK if near_kink or step.task.has_edges else Roughness.SMOOTH
    roughness = Roughness.JUMP if steep else roughness
    n_pairs = sizes.pair_count(settings, step.paths.n_noises, roughness)
    if step.task.is_steered:  # the bounds on its Hessian's terms would bias a mean of fewer
        n_pairs = max(n_pairs, settings.n_pairs)
    if later and is_pooled:
        length = step.dt * (len(step.paths.times) - 1) / step.task.problem.horizon
        n_pairs = max(n_pairs, sizes.pooled_pair_count(settings, later.n_weights, length))

    draft, blurs = more if near_kink else None, is_pooled and not (near_kink or steep)
    recipe = Recipe(step, n_pairs, draft, more if is_hard else usual, jump, bool(steep), blurs)
    _log.debug("date %d, t = %.6g: %s", step.index, step.start, recipe)
    return recipe
