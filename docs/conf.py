"""The site. Its source is the repository's root, so that one link serves both it and the files."""

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

import nnbsde

project, version, root_doc = "nnbsde", nnbsde.__version__, "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "docs/*.md", "docs/*/*.md", "docs/api.rst"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
html_theme, html_title, html_show_copyright, html_math_renderer = "furo", project, False, "mathml"
html_extra_path = ["index.html"]

_PATHS = {
    "For a desk": "desk/tutorial desk/contracts desk/structured-trades desk/books desk/surfaces "
    "desk/quotes desk/marking desk/risk desk/portfolios desk/history",
    "For a researcher": "research/tutorial research/problems research/beyond-diffusions "
    "research/models research/paper",
    "For both": "running method results reference api developing",
}


def _add_contents(app, name, source):
    """Here, so that the README stays plain Markdown."""
    for caption, pages in _PATHS.items() if name == root_doc else ():
        listed = "\n".join(f"docs/{page}" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{listed}\n```\n"


def _draw(translator, formula):
    """Browsers draw MathML themselves, so formulas need no script and no network."""
    if isinstance(formula, nodes.math_block):
        drawn = f'<div class="math-wrapper">{convert(formula.astext(), display="block")}</div>'
    else:
        drawn = convert(formula.astext())
    translator.body.append(drawn)
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _add_contents)
    app.add_html_math_renderer("mathml", (_draw, None), (_draw, None))
