"""What a solve finds out about its own figures, as data, and the sentence for each finding."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any


@dataclass(frozen=True)
class Diagnostic:
    kind: Kind
    figures: dict[str, Any]
    group: str | None = None  # the label of the group that it is about, in a problem that splits

    def __str__(self) -> str:
        return (f"{self.group} alone: " if self.group else "") + self.kind.value.format(
            **self.figures
        )


class Kind(Enum):
    def __call__(self, **figures: Any) -> Diagnostic:
        return Diagnostic(self, figures)


def among(diagnostics: Iterable[Diagnostic], family: type[Kind]) -> list[Diagnostic]:
    return [each for each in diagnostics if isinstance(each.kind, family)]


_MISLED = (
    "so the policy may be far from the best even if the regression estimate agrees with its value"
)
_Q_ADVICE = (
    "Try more paths or a wider network. If the control's effect has jumps or sharp peaks, list "
    "the controls in a FiniteSet."
)
_DISAGREES = "transition disagrees with drift and diffusion: {how}."
_DUAL = "is estimated: the dual's search is local, and the time step's error is extrapolated"
_WIDTH = "The bracket's width is {percent:.2g}% of the value{changes}."


class Doubt(Kind):
    """Reasons to doubt the figures, which become `Result.warnings`."""

    INPUT = "{text}"  # from the checks of the problem, or the reader of its terms
    MOVES_IN_NO_TIME = (
        "transition moves the state even in a step of no length, so the value depends on the "
        "number of steps. If the problem has fixed periods, list their starts in decision_times."
    )
    TRANSITION_IGNORED = (
        f"{_DISAGREES} The control is chosen from those, so it may be far from the best; use "
        "solver=q_network."
    )
    COEFFICIENTS_IGNORED = (
        f"{_DISAGREES} They are ignored, and transition is solved with the network of "
        "solver=q_network."
    )
    BELOW_ZERO = (
        "Steps of the policy take {state} below zero, though it is among positive_states. The fit "
        "means nothing there, and perhaps the rewards do not either. Write a transition that "
        "keeps it positive."
    )
    ABRUPT = (
        "The problem's functions change abruptly at too many times for the solver to find, so "
        "its steps may pass over some. List those times in event_times."
    )
    NOISY = (
        "The standard error, {stderr:.3g}, is comparable to the policy value, {value:.3g}. Raise "
        "solver.n_eval_paths; if the error does not fall with its root, a few extreme paths carry "
        "the value."
    )
    WIDE = (
        "The bracket is wide: the true value may lie anywhere from {low:.6g} to {high:.6g}. Of "
        "that width, {share:.0%} comes from {part}, which {remedy} would attack."
    )
    ROUNDING = (
        "Only about {at_risk:.2g} of the value is uncertain, and rounding blurs that part. Price "
        "it without the principal, or with precision=64."
    )
    NOTHING_MET = (
        "None of the paths that look for rewards met any, though they go far wider than plain "
        "ones. The problem is worthless, or its value lies on paths too rare for this result."
    )
    OUTSIDE_BRACKET = (
        "The regression estimate lies {gap:.3g} outside the bracket. Queries and hedges come from "
        "the same fit, so their prices may be as far off."
    )
    NO_BRACKET = "There is no bracket, because {reason}."
    ESTIMATES_DISAGREE = (
        "The regression estimate and the policy value disagree by {gap:.3g}, so the value may be "
        "off by as much. See whether more solver.n_steps or solver.n_paths change it."
    )
    LOSES_TO_CONSTANT = (
        "The policy loses {loss:.3g} to a constant control, so the fit is poor, and the true "
        "value may be far from both."
    )
    MISSES_TARGETS = (
        f"The network misses its targets by up to {{share:.0%}} of their range, {_MISLED}. Raise "
        "solver.n_paths and solver.width."
    )
    OTHER_CONTROLS_GAIN = (
        "On held-out paths other controls than the network's gain at least {gain:.2g} in all, "
        f"{_MISLED}. {_Q_ADVICE}"
    )
    MISSES_ADVANTAGE = (
        "On held-out paths the network misses {share:.0%} of the control's effect, "
        f"{_MISLED}. {_Q_ADVICE}"
    )
    MISSES_VALUE = (
        f"On held-out paths the network misses the value by up to {{error:.2g}}, {_MISLED}. "
        f"{_Q_ADVICE}"
    )
    TOLERANCE_MISSED = f"solver.tolerance={{tolerance:g}} was not reached: {{obstacle}}. {_WIDTH}"
    TOLERANCE_UNKNOWN = "solver.tolerance={tolerance:g} was not reached: {obstacle}."
    TOLERANCE_BY_GROUP = (
        "solver.tolerance={tolerance:g} was asked of each group. The whole bracket's width is "
        "{percent:.2g}% of the value."
    )
    OTHER_GROUPS = "Groups with narrower brackets have warnings too: {labels}."
    NO_OWN_PRICE = "{label} has no price of its own, so there is no sum of those: {error}"
    OWN_PRICES = (
        "The rough solves of {labels} warn, so their own prices may be off. Solve each as a "
        "contract for a bracket. The netted price does not rest on them."
    )
    HEDGE_UNSETTLED = (
        "The search for the hedge has not settled: other quantities may narrow this side by up to "
        "{gain:.3g}. The price holds for those shown. Fewer quotes are easier to search."
    )
    HEDGE_UNCONFIRMED = (
        "The search for the hedge failed: a full solve could not price the quantities that it "
        "found. Those shown are {share:.0%} of them, the most that one confirmed."
    )
    PARAMETER_LOOSE = (
        "The price hardly changes with {name} here, so its interval ends where the search did, and "
        "values beyond may give the price too."
    )
    TARGET_MISSED = (
        "The search for {name} did not settle: the value found does not give {price:g}. The price "
        "may jump there. Set {name} to a nearer guess, or narrow solve_for.between."
    )
    PARAMETER_SIGN = "Only a value of {name} with the other sign gives {price:g}."
    GRID_DISAGREES = (
        "A finite-difference grid gives {price:.6g} for these quantities, which is outside the "
        "bracket."
    )


class Note(Kind):
    """What the solver decided or saw, which becomes `Result.notes`."""

    SIMULATOR = (
        "The problem is a simulator, with no drift or diffusion, so it is solved with the network "
        "of solver=q_network."
    )
    NO_LOGARITHM = (
        "Steps take {state} below zero, though it is among positive_states, so the network sees "
        "it without a logarithm."
    )
    NO_HORIZON = (
        "The policy is stationary. It was priced up to t = {horizon:.3g}, and the fit adds "
        "{tail:.2g} for what lies beyond."
    )
    STOPS_AGAINST = (
        "stop_reward stops so as to maximise, even on the lower side. To stop so as to minimise, "
        "inherit from nnbsde.WithStopCost and call it stop_cost."
    )
    ON_BOUND = (
        "The policy keeps {controls} on a bound of the Box for {share:.0%} of the time, so the "
        "answer depends on that bound."
    )
    TOLERANCE_REACHED = f"solver.tolerance={{tolerance:g}} was reached in round {{round}}. {_WIDTH}"
    GRID_PRICE = (
        "The price is that of the finite-difference grid on which the hedge was found. The "
        "solver's own is {own:.6g}, and the bracket is the solver's."
    )
    KEPT = "The policy was kept, and priced on fresh paths in this market."
    RETRAINED = "The policy was trained again{start}, because {reason}."
    GROUPS = "The contract is a sum over {count} groups of assets, and each was solved alone."
    OTHER_GROUPS = "Groups with narrower brackets have notes too: {labels}."


class Retraining(Kind):
    """Why a policy was not kept for a nearby problem."""

    ASKED = "that was asked for"
    WIDE = "keeping it widened the bracket from {was:.3g} to {now:.3g}"
    OUTSIDE = "today's state lies outside all that training saw"
    GROUPS = "the contract now splits into other groups"
    FAILED = "the old one could not be priced here"


class Standing(Kind):
    """What is proved of the bracket's ends, which becomes `Result.bracket_note`."""

    PROVED = "The {end} end is proved, up to its sampling error: a policy earns it."
    STEPPED = (
        "The {end} end is estimated: a policy earns it, but in steps whose error is extrapolated."
    )
    DUAL = f"The {{end}} end {_DUAL}."
    GAME = f"Each end {_DUAL}."
    HEDGED = "For the quantities shown:"
    BETTER_HEDGE = "The {end} end also allows for a better hedge, by an estimate."


class NoBracket(Kind):
    """Why there is none, which takes the place of that note."""

    SWITCHED_OFF = "solver.bracket is false"
    DRIVER = "the reward has a driver in y or z"
    NOT_FINITE = "the problem's functions are not finite on the dual's paths"
    CONFINED = (
        "the policy wants {controls} beyond the range that was searched; the best control may be "
        "far larger, or there may be no finite optimum"
    )


class Obstacle(Kind):
    """What ended the rounds of `solver.tolerance` early."""

    NO_BRACKET = "round {round} has no bracket, because {reason}"
    TIME = "solver.time_budget, {seconds:g} seconds, ran out"
    HEDGE = "the search for the hedge leaves more doubt than that"
    FAILURE = "round {round} failed: {error}"


def with_moved_bracket(
    diagnostics: Iterable[Diagnostic], low: float, high: float
) -> list[Diagnostic]:
    """So that a warning names the ends that the result has."""
    moved = {"low": low, "high": high}
    return [
        replace(d, figures=d.figures | moved) if d.kind is Doubt.WIDE and not d.group else d
        for d in diagnostics
    ]


def sentences(diagnostics: list[Diagnostic]) -> dict[str, Any]:
    """The fields of a `Result` that hold text."""
    standing = among(diagnostics, NoBracket) or among(diagnostics, Standing)
    return {
        "warnings": [str(each) for each in among(diagnostics, Doubt)],
        "notes": [str(each) for each in among(diagnostics, Note)],
        "bracket_note": " ".join(map(str, standing)),
    }
