"""What `bands` and `replay` share: the flags that choose the prices, and their picture."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nnbsde.plots.canvas import png
from nnbsde.runtime.atomic import write_atomically


def chosen_prices(options: Namespace) -> tuple[list[dict[str, Any]], dict[str, str] | None]:
    """The files, and each asset with the name that they have for it."""
    files = [{"file": path, "sheet": options.sheet} for path in options.prices]
    # A name such as EURUSD=X goes second, as in EUR=EURUSD=X.
    pairs = (each.partition("=") for each in options.assets or ())
    return files, {name: theirs or name for name, _, theirs in pairs} or None


def write_picture(options: Namespace, figure: Figure, usual: Path) -> None:
    write_atomically(path := Path(options.output or usual), png(figure))
    print(f"picture: {path}", file=sys.stderr if options.json else sys.stdout)
