"""Findings are data until the end of a solve, and how each date was fitted can be seen."""

import logging
from string import Formatter

import pytest
from helpers import TINY, call_spread, tiny

from nnbsde.diagnostics import Doubt, Kind, NoBracket, Note, Standing, sentences


@pytest.mark.parametrize("family", Kind.__subclasses__())
def test_no_two_kinds_share_a_sentence_and_each_can_be_written(family):
    assert len(family) == len(family.__members__)  # an enum would merge two with the same text
    for kind in family:
        names = {name for _, name, _, _ in Formatter().parse(kind.value) if name}
        assert "{" not in str(kind(**dict.fromkeys(names, 0.5)))


def test_each_family_goes_to_its_own_field_and_a_users_text_stays_text():
    found = [Doubt.INPUT(text="{x} 100%"), Note.GROUPS(count=2), Standing.GAME()]
    assert sentences(found) == {
        "warnings": ["{x} 100%"],
        "notes": [str(found[1])],
        "bracket_note": str(found[2]),
    }
    assert sentences([*found, NoBracket.DRIVER()])["bracket_note"] == NoBracket.DRIVER.value


def test_the_recipe_of_every_date_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "nnbsde"):
        tiny(call_spread())
    last, *_, first = caplog.messages
    assert len(caplog.messages) == TINY["n_steps"]
    assert "date 5" in last and "draft=Effort" in last
    assert "date 0" in first and "draft=None" in first
