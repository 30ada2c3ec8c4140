import math

import pytest
import torch

from nnbsde import InputError
from nnbsde.finance.model.formula import formula_values
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.formula.levels import Level, comparisons
from nnbsde.finance.terms.formula.parser import DEEPEST_NESTING, parse_formula
from nnbsde.finance.terms.formula.scope import Scope
from nnbsde.finance.terms.formula.values import value_at

NAMES, SPOTS = ["A", "Société", "BRK.B", "S&P 500"], [2.0, 3.0, 4.0, 5.0]


def parsed(text, names=NAMES):
    assets = [Asset(name, 1, 10.0 * (i + 1), 0, (), ()) for i, name in enumerate(names)]
    return parse_formula(text, "payoff", Scope(assets))


def value(text, names=NAMES):
    """With torch, provided that NumPy gives the same."""
    formula = parsed(text, names)
    found = formula_values(formula, torch.tensor([SPOTS]).double()).item()
    assert value_at(formula, SPOTS) == pytest.approx(found, nan_ok=True)
    return found


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3 - 8 / 4 / 2", 6),
        ("-A ** 2", -4),
        ("2 ** -A ** 2", 1 / 16),
        ("MAX(a, SOCIÉTÉ, 1) + min(brk.b, `S&P 500`)", 7),
        ("Socie\u0301te\u0301 \u2212 1", 2),
        ("abs(-A) * exp(log(sqrt(9)))", 6),
        ("10 * (1 < A <= 2) + (A != 2) + (3 < A < 9)", 10),
        ("50% * A + 1e-2 + .5", 1.51),
        (7, 7),
        ("max(A-1,0) + max(0,5-A) + max(A-9,BRK.B-9,0) + min(max(A,1),9)", 6),
        ("max(A - 1, 12, 0) + max(A,1.5,2.5) + max(1 ,500, A)", 514.5),
        ("sum(A, 1, 4) + mean(A, BRK.B)", 10),
        ("if(A > 1, 10, log(-1)) + if(A - 2, log(-1), 5)", 15),
        ("(A > 1 and A > 3) + 2 * (A > 3 or not A > 3 and 7) + 4 * (not 1 + 1)", 2),
        ("A < 1 and log(-1) > 0", 0),
        ("sum(each) + max(each) - min(each * 2)", 15),
        ("sum(max(each - 3, 0))", 3),
        ("min(each / start(each)) + start(A)", 10.125),
        ("mean(abs(each - mean(each)))", 1),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_long_and_deep_formulas():
    names = [f"S{i}" for i in range(100)]
    formula = parsed(" + ".join(f"max({n} - 1, 0)" for n in names * 20), names)
    assert formula_values(formula, torch.full((2, 100), 3.0)).tolist() == [4000, 4000]
    assert value("abs(" * DEEPEST_NESTING + "A" + ")" * DEEPEST_NESTING) == 2
    assert value("1 < 2 + 0 * abs(" * DEEPEST_NESTING + "A" + ")" * DEEPEST_NESTING) == 1
    assert value("9 ** 9 ** 9 ** 9") == math.inf


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max(Societe - 1, 0)", "character 5: unknown name 'Societe'; did you mean 'Société'"),
        ("1 + maxx(A, 0)", "character 5: unknown function 'maxx'; did you mean 'max'"),
        ("__import__('os').getcwd()", "unknown function"),
        ("A.__class__", "unknown name"),
        ("A ^ 2", r"write powers as \*\*"),
        ("max(A, 0", "expected '\\)' but found the end"),
        ("max(A - 5,100, 0)", "5,100 is ambiguous; write 5100 for one number, or '5, 100'"),
        ("max(A - 1,12, 0)", "1,12 is ambiguous; write 1.12 for one number, or '1, 12'"),
        ("max(A-5,100,0)", "ambiguous"),
        ("max(0, 5,100.50 - A)", "write 5100.50"),
        ("max(0, 5.100,5 - A)", "write 5100.5 "),
        ("min(A, 1,000,000)", "ambiguous"),
        ("min(A - 100,0, 20)", "ambiguous"),
        ("max(0,5*A,BRK.B)", "write 0.5 "),
        ("max(A * 12,5%, 0)", "write 12.5% "),
        ("1,000 * A", "no thousands separator"),
        ("running_sum(A)", "choose from max"),
        ("A 2", "expected an operator"),
        ("sqrt(2,5)", "one argument"),
        ("max(A)", "running_max"),
        ("running_max(running_min(A))", "no statistic inside"),
        ("each - 1", "each needs a call of one argument"),
        ("max(each - 1, 0)", "each needs a call of one argument"),
        ("sum(A)", "one with each"),
        ("if(A > 1, 2)", "three arguments"),
        ("1 if A > 1 else 0", r"write a choice as if\(condition"),
        ("(A > 1) & (A < 3)", "write it as and"),
        ("start(2 * A)", "an asset's name"),
        ("touched(A)", "fixed, positive levels"),
        ("touched(A < BRK.B)", "fixed, positive levels"),
        ("touched(max(each) < 1)", "fixed, positive levels"),
        ("touched(A < 1 and BRK.B < 1)", "fixed, positive levels"),
        pytest.param("sum(each + " * 9 + "1" + ")" * 9, "written out", id="wide"),
        ("1e999", "too large"),
        ("", "expected a number"),
        (["A"], "must be a formula"),
        pytest.param("(" * 5000 + "A" + ")" * 5000, "nested deeper", id="deep"),
        pytest.param("-" * 5000 + "A", "nested deeper", id="signs"),
        pytest.param("A + " * 20_000, "longer than the limit", id="long"),
    ],
)
def test_what_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


@pytest.mark.parametrize(
    "text", ["if(log(-1), 1, 2)", "not log(-1)", "1 and log(-1)", "log(-1) or 1"]
)
def test_logic_does_not_hide_what_is_not_a_number(text):
    assert math.isnan(value(text))


def test_an_asset_keeps_a_name_that_is_a_word_of_the_language():
    assert value("each + not * and - sum", ["each", "not", "and", "sum"]) == 9


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("70% * start(A) >= A", [Level(0, 7, False)]),
        ("A / 2 > 3 or BRK.B < 1", [Level(0, 6, True), Level(2, 1, False)]),
        ("min(each / start(each)) < 60%", [Level(i, 6.0 * (i + 1), False) for i in range(4)]),
    ],
)
def test_levels_are_found_however_they_are_written(text, levels):
    assert comparisons(parsed(text), len(NAMES)) == (levels, True)
