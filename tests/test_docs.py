"""The README and the manual say what the product does."""

import re
import shlex
import sys

import pytest
from helpers import EXAMPLES, ROOT, as_study, checked
from measure import first_trade

import nnbsde

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def printed_by(line, folder):
    return checked(sys.executable, "-m", *shlex.split(line, comments=True), cwd=folder)


@pytest.mark.slow
def test_the_readmes_code_runs(tmp_path):
    (tmp_path / "trade.yaml").write_text(first_trade())
    lines = [line for block in blocks("README.md", "sh") for line in block.splitlines()]
    outputs = [printed_by(line, tmp_path) for line in lines if line.startswith("nnbsde ")]
    assert outputs
    assert all(outputs)
    assert checked(sys.executable, "-c", "\n".join(blocks("README.md", "python")), cwd=tmp_path)


@pytest.mark.study
def test_the_walk_through_shows_what_its_commands_print(tmp_path):
    """Digits differ between machines, so numbers may be off by about their sampling error."""

    def rows(text):
        lines = [line for line in text.splitlines() if not line.startswith(("seconds", "report:"))]
        return [(NUMBER.sub("0", line).split(), NUMBER.findall(line)) for line in lines if line]

    for block in blocks("docs/walk-through.md", "yaml"):
        name, text = block.removeprefix("# ").split("\n", 1)
        assert text == (EXAMPLES / "desk" / name).read_text()
        (tmp_path / name).write_text(text)
    examples = blocks("docs/walk-through.md", "console")
    assert examples
    for example in examples:
        line, shown = example.removeprefix("$ ").split("\n", 1)
        printed = rows(printed_by(line, tmp_path))
        for (words, numbers), (its_words, its_numbers) in zip(printed, rows(shown), strict=True):
            assert words == its_words
            actual, expected = (
                [float(n.replace(",", "")) for n in row] for row in (numbers, its_numbers)
            )
            largest = max(map(abs, expected), default=0)
            # A width measures the fit's own error, which another machine's rounding changes more.
            share = 0.75 if words[0] in ("width", "from") else 0.03
            marks = [word for word in words if "0" in word or word == "+-"]
            errors = [i - marks[:i].count("+-") for i, word in enumerate(marks) if word == "+-"]
            noise = 4 * max((expected[i] for i in errors), default=0)
            assert actual == pytest.approx(expected, abs=share * largest + noise), line


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "docs/problems.md",
        "docs/contracts.md",
        "docs/tables.md",
        *as_study("docs/beyond-diffusions.md"),
    ],
)
def test_the_manuals_code_runs(page, tmp_path):
    assert checked(sys.executable, "-c", "\n".join(blocks(page, "python")), cwd=tmp_path)


def test_links_lead_to_files_and_headings_that_exist():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {name}#{anchor}"


def test_the_modules_that_the_manual_names_exist():
    for page in ("architecture", "paper"):
        for name in re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / f"docs/{page}.md").read_text()):
            assert (ROOT / "nnbsde" / name).exists() or (ROOT / name).exists(), f"{page}: {name}"


def test_the_public_names_exist_and_are_documented():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in nnbsde.__all__:
        assert getattr(nnbsde, name).__doc__
        assert f"`{name}" in reference
