"""A contract's tables: its hedge, a ladder, its reserve, where it hurts, and its backtest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice

from torch import Tensor

from nnbsde.amounts import amount, decimals_for, decimals_within
from nnbsde.finance.desk.backtest import HEDGES, SCENARIOS, Backtest
from nnbsde.finance.desk.hedging import Hedge
from nnbsde.finance.desk.reserve import Reserve
from nnbsde.finance.desk.risk import Risk
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.desk.states import state_names
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.summary import short_time, volatility_words
from nnbsde.problem.base import ControlProblem
from nnbsde.report.option_tables import option_name
from nnbsde.report.tables import Table, by_side
from nnbsde.simulation.estimate import Estimate

_MOST_PAIRS = 45  # all the pairs of ten assets
_MOST_STATES = 4  # columns on the left of a ladder; its CSV has them all


def hedge_tables(hedges: Mapping[str, Hedge]) -> list[Table]:
    """Each side's Greeks and worst case by asset and by pair, and then its price and holdings."""
    sides, assets, pairs = [(QUOTES[side], hedges[side]) for side in sorted(hedges)], [], []
    for quote, h in sides:
        for name, delta in h.delta.items():
            greeks = delta, h.cash_delta[name], h.gamma[name][name], h.cash_gamma[name]
            assets.append([f"{quote}, {name}", *map(amount, greeks), f"{h.volatility[name]:.1%}"])
        for (one, other), rho in islice(h.correlation.items(), _MOST_PAIRS):
            pairs.append([f"{quote}, {one} with {other}", amount(h.gamma[one][other]), amount(rho)])

    def rest(hedge: Hedge) -> dict[str, str]:
        held: dict[str, float] = defaultdict(float)
        for option in hedge.options:
            held[f"holding {option_name(option)}"] += option["quantity"]
        cells = {"learned value": amount(hedge.price, figures=6)}
        rates = {f"worst quanto correlation, {k}": v for k, v in hedge.quanto_correlation.items()}
        figures = {"theta, a day": hedge.theta, **rates, **held}
        return cells | {name: amount(figure) for name, figure in figures.items()}

    return [
        Table(["", "delta", "cash delta", "gamma", "cash gamma", "worst volatility"], assets),
        *[Table(["", "cross gamma", "worst correlation"], pairs)] * bool(pairs),
        by_side("", {side: rest(hedge) for side, hedge in hedges.items()}),
    ]


def reserve_table(reserves: Sequence[Reserve], whole: Mapping[str, float]) -> Table:
    """What each band adds to each side's `whole` reserve."""
    places = decimals_within(list(whole.values()), [r.total.stderr for r in reserves], 3, 3)

    def column(found: Reserve) -> dict[str, str]:
        parts = {f"volatility of {name}": part for name, part in found.by_asset.items()}
        parts |= {"correlation": found.by_correlation} if found.by_correlation else {}
        cells = {name: _with_error(part, places) for name, part in parts.items()}
        rest = whole[found.side] - found.total.value
        return cells | {
            "the rest": amount(rest, places),
            "in all": amount(whole[found.side], places),
        }

    return by_side("reserve for", {each.side: column(each) for each in reserves})


def ladder_columns(ladders: Mapping[str, Sequence[Hedge]]) -> dict[str, list[float]]:
    """Every figure of each side's hedges, but for those of pairs."""

    def row(hedge: Hedge) -> dict[str, float]:
        cells = {"value": hedge.price, "theta": hedge.theta}
        for name, delta in hedge.delta.items():
            cells |= {f"delta {name}": delta, f"cash delta {name}": hedge.cash_delta[name]}
            cells[f"gamma {name}"] = hedge.gamma[name][name]
            cells[f"cash gamma {name}"] = hedge.cash_gamma[name]
            cells[f"worst volatility {name}"] = hedge.volatility[name]
        return cells

    rows = {QUOTES[side]: [row(hedge) for hedge in ladders[side]] for side in sorted(ladders)}
    return {
        f"{quote} {name}": [cells[name] for cells in each]
        for quote, each in rows.items()
        for name in each[0]
    }


def ladder_table(
    contract: ControlProblem, x: Tensor, ladders: Mapping[str, Sequence[Hedge]]
) -> Table:
    """One row for each state of `x` (n, d). The cash Greeks are for a move of all assets."""
    states = dict(zip(state_names(contract), x.T.tolist(), strict=True))
    moved = [name for name, values in states.items() if len(set(values)) > 1] or list(states)
    cells = {name: [amount(v, figures=6) for v in states[name]] for name in moved[:_MOST_STATES]}

    def row(hedge: Hedge, i: int) -> dict[str, float]:
        spots = {name: states[name][i] for name in hedge.delta}
        gamma = sum(spots[a] * spots[b] * g for a in spots for b, g in hedge.gamma[a].items())
        delta = sum(hedge.cash_delta.values())
        return {"": hedge.price, " cash delta": delta, " cash gamma": gamma / 100}

    rows = {
        QUOTES[side]: [row(hedge, i) for i, hedge in enumerate(ladders[side])]
        for side in sorted(ladders)
    }
    for name in ("", " cash delta", " cash gamma"):
        columns = {quote + name: [r[name] for r in each] for quote, each in rows.items()}
        places = decimals_for(
            *(v for each in columns.values() for v in each), figures=4 + (not name)
        )
        cells |= {title: [amount(v, places) for v in each] for title, each in columns.items()}
    return Table(list(cells), [*map(list, zip(*cells.values(), strict=True))])


def band_table(risks: Sequence[Risk], terms: Terms) -> Table:
    """What one more point of volatility, at each end of each band, adds to each side's price."""
    found = [end for r in risks for band in r.bands for end in (band.low, band.high) if end]
    places = decimals_within([e.value for e in found], [e.stderr for e in found], 3, 3)
    assets = {asset.name: asset for asset in terms.assets}

    def column(risk: Risk) -> dict[str, str]:
        cells = {}
        for band in risk.bands:
            is_only = sum(other.asset == band.asset for other in risk.bands) == 1
            name = band.asset + ("" if is_only else f" until {short_time(band.until, terms)}")
            for end, level in zip(("low", "high"), band.band, strict=True):
                slope = getattr(band, end)
                text = _with_error(slope, places) if slope else "none at zero"
                cells[f"{name}, {end} end of {volatility_words(assets[band.asset], level)}"] = text
        return cells

    return by_side("one point more at", {risk.side: column(risk) for risk in risks})


def ending_table(risks: Sequence[Risk], terms: Terms) -> Table | None:
    """None if the trade always runs to maturity."""

    def column(risk: Risk) -> dict[str, str]:
        chances = {}
        for t, chance in risk.endings.items():
            when = "at maturity" if t == terms.maturity else short_time(t, terms)
            if not (call := risk.calls.get(t)) or any(r.calls[t] != r.endings[t] for r in risks):
                chances[when] = chance
            if call:
                part = "of which " * (when in chances)
                chances[f"{when}, {part}by the issuer's call"] = call
        if between := risk.ending_between_dates:
            chances = {"between dates" if len(chances) > 1 else "early": between} | chances
        return {when: f"{c.value:z.1%} +- {c.stderr:.1%}" for when, c in chances.items()}

    columns = {risk.side: cells for risk in risks if len(cells := column(risk)) > 1}
    return by_side("chance of ending", columns) if columns else None


def _with_error(estimate: Estimate, places: int) -> str:
    return f"{amount(estimate.value, places)} +- {amount(estimate.stderr, places)}"


def backtest_table(backtest: Backtest) -> Table:
    summary = backtest.summary()
    places = decimals_for(*(r[key] for r in summary for key in ("premium", "deviation")), figures=4)
    rows = [
        [
            f"{SCENARIOS[row['scenario']]}, {HEDGES[row['hedge']]}",
            amount(row["premium"], places),
            f"{amount(row['mean'], places)} +- {amount(row['stderr'], places)}",
            amount(row["deviation"], places),
            amount(row["quantile_5"], places),
        ]
        for row in summary
    ]
    action = "sold at" if backtest.side == "upper" else "bought at"
    return Table(["", action, "mean profit", "deviation", "5% quantile"], rows)
