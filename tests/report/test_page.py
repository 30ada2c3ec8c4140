"""The report as a browser lays it out, and what its pictures show."""

import os
import re
import shutil

import numpy as np
import pytest
import yaml
from helpers import EXAMPLES, TINY_ARGUMENTS, run_in_process
from playwright.sync_api import sync_playwright

import nnbsde
from nnbsde import plots
from nnbsde.amounts import amount, decimals_within

BROWSERS = "chromium", "chromium-browser", "google-chrome"
FLAGS = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
LAYOUT = """() => ({
    overflow: document.documentElement.scrollWidth - window.innerWidth,
    scales: [...document.images].map(image => image.clientWidth / image.naturalWidth),
    quote: document.querySelector('.headline table').getBoundingClientRect().right,
})"""


@pytest.fixture(scope="module")
def dated_run(tmp_path_factory):
    """The worst-of example on two of its names, with a notional of a million."""
    folder = tmp_path_factory.mktemp("dated")
    terms = yaml.safe_load((EXAMPLES / "worst_of_autocallable.yaml").read_text())
    del terms["assets"]["CRUX"]
    terms["payoff"] = f"1e4 * {terms['payoff']}"
    terms["events"] = [event | {"pay": 1e4 * event["pay"]} for event in terms["events"]]
    (folder / "t.yaml").write_text(yaml.safe_dump(terms))
    sizes = [a for a in TINY_ARGUMENTS if a != "report=false"]
    assert run_in_process(f"contract={folder}/t.yaml", *sizes, f"hydra.run.dir={folder}/r") == 0
    return folder / "r"


@pytest.mark.slow
def test_the_page_in_a_browser_at_desktop_and_phone_widths(dated_run):
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not on the PATH")
    assert program, "CI must install Chromium"
    address, asked, problems = (dated_run / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program, args=FLAGS).new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: problems.append(message.text))
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(address)
            layout = page.evaluate(LAYOUT)
            assert layout["overflow"] <= 0
            assert layout["quote"] <= width
            assert min(layout["scales"]) > 0.55
        headings, text = page.locator("h2").all_inner_texts(), page.inner_text("body")
    assert {url for url in asked if not url.startswith("data:")} == {address}
    assert not problems
    assert headings[:4] == ["Price", "The reserve", "The hedge", "Where it hurts"]
    assert headings[4:] == ["The hedge, tested", "The trade", "How it was solved"]
    assert re.search(r"lower \(bid\)\s+\d{3},\d{3}\s", text)
    assert re.search(r"2027-07-05\s+\d+\.\d% ±\s\d\.\d%", text)
    assert all(words in text for words in ("bid, BOLT", "theta", "ACME, low end of 18%"))


@pytest.mark.slow
def test_pictures_have_dates_levels_and_separators(dated_run):
    solution = nnbsde.load(dated_run, side="upper")
    over_time = plots.control_surface(solution).axes[0]
    assert "Jan\n2028" in [label.get_text() for label in over_time.get_xticklabels()]
    assert {t.get_text() for t in over_time.texts} == {"touch 60", "payment 75", "early end 100"}
    upright = {line.get_xdata()[0] for line in over_time.lines if len(set(line.get_xdata())) == 1}
    assert upright == set(solution.problem.event_times)
    ticks = plots.price_curve(solution).axes[0].get_yticklabels()
    assert "800,000" in [label.get_text() for label in ticks]


def test_a_map_is_blank_where_the_choice_does_not_matter():
    """An exchange option is linear far from its strike, and elsewhere wants the most volatility."""
    solution = nnbsde.solve(nnbsde.experiment("outperformer"), solver="fast", bracket=False)
    for axis in plots.control_surface(solution).axes[2:4]:
        shown = axis.collections[0].get_array()
        assert np.ma.is_masked(shown[0, -1])
        assert np.ma.is_masked(shown[-1, 0])
        assert shown.count() > shown.size / 3
        assert (shown < 0.19).sum() < shown.size / 100


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-4726.123, 25, "-4,726"),
        (1234567.8, 300, "1,234,568"),
        (11.203456, 0.0021, "11.2035"),
        (103.3234, 0.5, "103.32"),
        (0.182661234, 0, "0.182661"),
    ],
)
def test_an_amount_has_the_digits_that_its_error_allows(value, error, text):
    assert amount(value, decimals_within([value], [error])) == text
