"""`nnbsde bands`: a market file whose bands come from a price history."""

import sys
from argparse import Namespace
from pathlib import Path

from nnbsde.cli.price_history import chosen_prices, write_picture
from nnbsde.cli.printing import show
from nnbsde.errors import InputError
from nnbsde.finance.history.estimate import bands
from nnbsde.finance.history.market_text import require_replaceable
from nnbsde.plots import realised_bands
from nnbsde.report.history_tables import bands_table
from nnbsde.report.records import tables_of


def run(options: Namespace) -> None:
    if (out := Path(options.out).expanduser()).suffix not in (".yaml", ".yml"):
        raise InputError(f"--out must name a .yaml file, not {out}")
    require_replaceable(out)
    files, assets = chosen_prices(options)
    keys = {key: getattr(options, key) for key in ("horizon", "coverage", "first", "last", "rate")}
    found = bands(files, assets=assets, adjusted=not options.plain, **keys)
    found.save(out)
    data = {"market": found.market, "notes": found.notes, "warnings": found.warnings}
    text = "\n".join([str(bands_table(found)), "", *found.notes])
    show(options, tables_of(found) | data, text, found)
    print(f"market: {out}", file=sys.stderr if options.json else sys.stdout)
    write_picture(options, realised_bands(found), out.with_name(f"{out.stem}_bands.png"))
