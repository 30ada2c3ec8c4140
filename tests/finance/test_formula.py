import math

import pytest
import torch

from nnbsde import InputError
from nnbsde.finance.model.formula import formula_values
from nnbsde.finance.terms.formula import DEEPEST_NESTING, Formula

NAMES = ["A", "Société", "BRK.B", "S&P 500"]


def value(text):
    return formula_values(
        Formula.parse(text, NAMES), torch.tensor([[2.0, 3.0, 4.0, 5.0]]).double()
    ).item()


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
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_long_and_deep_formulas():
    names = [f"S{i}" for i in range(100)]
    formula = Formula.parse(" + ".join(f"max({n} - 1, 0)" for n in names * 20), names)
    assert formula_values(formula, torch.full((2, 100), 3.0)).tolist() == [4000, 4000]
    assert value("abs(" * DEEPEST_NESTING + "A" + ")" * DEEPEST_NESTING) == 2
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
