"""MkDocs hooks. The site has the repository's own layout, so one link serves both."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import nnbsde

ROOT = Path(__file__).parents[1]
_SOURCES = "README.md", "docs/**/*.md", "docs/*.png", "examples/**/*.*", "conf/**/*.yaml"
_SOURCES += ("notebooks/*.ipynb",)
_ANSWERS = """
finance.desk.hedging.Hedge finance.desk.risk.Risk finance.desk.sensitivities.Sensitivity
finance.desk.scenarios.Outcome finance.desk.backtest.Backtest finance.desk.one_more.Addition
finance.desk.finite_difference.GridSolution finance.desk.replay.trader.Replay
finance.desk.replay.trader.Trader finance.history.estimate.Bands convergence_study.Convergence
evaluation.check.Check export.module.PolicyModule
""".split()  # noqa: SIM905
_WITHOUT_MEMBERS = "Box", "FiniteSet", "Contract", "Portfolio", "NnbsdeError"  # none is public
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _api() -> str:
    def entry(name: str, has_members: bool = True) -> str:
        options = "" if has_members else "    options: {members: false}\n"
        return f"::: nnbsde.{name}\n{options}"

    names = sorted(nnbsde.__all__, key=lambda name: (name[0].isupper(), name))
    entries = [entry(name, name not in _WITHOUT_MEMBERS) for name in names]
    entries += [entry("plots"), *(entry(name, False) for name in _ANSWERS)]
    return "\n".join(["# API\n", *entries])


def on_files(files, config):
    """Of the files that MkDocs found, only the theme's stay where they are."""
    theme = [each for each in files if each.src_dir != config.docs_dir]
    paths = (path for pattern in _SOURCES for path in ROOT.glob(pattern) if path.suffix != ".pyc")
    own = [File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, False) for path in paths]
    return Files([*theme, *own, File.generated(config, "docs/api.md", content=_api())])


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so formulas need no script and no network."""

    def drawn(formula: re.Match) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return _FORMULA.sub(drawn, content)
