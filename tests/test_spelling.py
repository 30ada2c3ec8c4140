import pytest

from nnbsde.spelling import unknown, unknown_name

KEYS = "id rate side spot volatility correlation knock_out running_min running_max n_paths call"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *[("rates", "rate"), ("spto", "spot"), ("spit", "spot"), ("cal", "call")],
        *[("volatilty", "volatility"), ("corelaton", "correlation"), ("vol", "volatility")],
        *[("knockout", "knock_out"), ("runing_max", "running_max"), ("n_path", "n_paths")],
    ],
)
def test_a_slip_gets_its_word(typed, meant):
    assert unknown("key", typed, KEYS.split()).endswith(f"did you mean {meant!r}?")


@pytest.mark.parametrize(
    "typed",
    [
        "bid",
        "date",
        "size",
        "knock_in",
        "running_sum",
        "running_mean",
        "running",
        "n_eval_paths",
        "cap",
    ],
)
def test_another_word_gets_the_choices(typed):
    assert "choose from id, rate" in unknown("key", typed, KEYS.split())


def test_a_name_is_suggested_only_for_its_own_letters():
    names = ["GOOG", "BRK.B", "S1", "Société", "sqrt", "min", "log"]
    for typed in ("GOOGL", "BRK.A", "S2", "S11", "sqr", "sin", "log2", "log10"):
        assert "choose from" in unknown_name("name", typed, names)
    for typed, meant in (("GOGO", "GOOG"), ("BRK B", "BRK.B"), ("Societe", "Société")):
        assert f"did you mean {meant!r}" in unknown_name("name", typed, names)
