"""The README and the manual say what the product does. `make docs` checks their links."""

import re
import shlex
import sys

import pytest
from helpers import EXAMPLES, ROOT, checked

import nnbsde
from nnbsde.cli.arguments import action_parsers
from nnbsde.cli.overrides import normalised

PAGES = ["README.md", *(str(path.relative_to(ROOT)) for path in sorted(ROOT.glob("docs/**/*.md")))]
NOT_PROGRAMS = "docs/running.md", "docs/developing.md"  # a Slurm cluster, and a kernel
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def named_files(page):
    named = (block[2:].split("\n", 1) for block in blocks(page, "yaml") if block.startswith("# "))
    return dict(named)


def is_like(line, shown):
    """Digits differ between machines, so numbers may be off by about their sampling error."""
    if NUMBER.sub("0", line).split() != NUMBER.sub("0", shown).split():
        return False
    ours, theirs = ([float(n.replace(",", "")) for n in NUMBER.findall(s)] for s in (line, shown))
    return ours == pytest.approx(theirs, abs=0.02 * max(map(abs, theirs), default=0))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_commands_print_what_is_shown(page, tmp_path):
    for name, text in named_files(page).items():
        (tmp_path / name).write_text(text)
    for block in blocks(page, "console"):
        typed, *shown = block.removeprefix("$ ").splitlines()
        printed = checked(sys.executable, "-m", *shlex.split(typed), cwd=tmp_path)
        lines = iter(printed.splitlines())
        for wanted in (line for line in shown if line != "..."):
            assert any(is_like(line, wanted) for line in lines), f"{wanted}\n\n{printed}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page not in NOT_PROGRAMS]
)
def test_python_examples_run(page, tmp_path):
    assert checked(sys.executable, "-c", "\n".join(blocks(page, "python")), cwd=tmp_path)


def test_the_tutorials_files_are_the_examples():
    files = named_files("docs/desk/tutorial.md")
    assert files
    assert files == {name: (EXAMPLES / "desk" / name).read_text() for name in files}


def test_the_other_commands_have_real_flags_and_keys(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line[:7] == "nnbsde "]
    assert commands
    for first, *others in commands:
        if parser := action_parsers().get(first):
            parser.parse_intermixed_args(others)
        else:
            normalised([first, *others])


def test_the_modules_that_the_manual_names_exist():
    for page in ("developing", "research/paper", "reference"):
        for name in re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / f"docs/{page}.md").read_text()):
            assert (ROOT / "nnbsde" / name).exists() or (ROOT / name).exists(), f"{page}: {name}"


def test_the_public_names_exist_and_are_documented():
    reference = (ROOT / "docs" / "reference.md").read_text()
    api = (ROOT / "docs" / "api.rst").read_text()
    for name in nnbsde.__all__:
        assert f":: {name}\n" in api
        assert getattr(nnbsde, name).__doc__
        assert f"`{name}`" in reference


def test_the_manual_stays_short():
    words = {page: len((ROOT / page).read_text().split()) for page in PAGES}
    assert words["README.md"] < 1000
    assert words["docs/results.md"] < 3000
    assert sum(words.values()) < 25_000
