import csv
import json

import pytest
from helpers import Steering, run_in_process, tiny

import nnbsde


@pytest.fixture
def printed(capsys):
    def printed(*arguments):
        capsys.readouterr()
        assert run_in_process("query", *arguments) == 0
        return capsys.readouterr().out

    return printed


def test_the_three_forms_give_the_figures_of_single_queries(book_run, printed):
    arguments = book_run, "--time", "1M", "acme=80:100:10"
    entries = json.loads(printed(*arguments, "--json"))
    rows = list(csv.DictReader(printed(*arguments, "--csv").splitlines()))
    lines = printed(*arguments).splitlines()[1:]
    ask = nnbsde.load(book_run, side="upper")
    for spot, entry, row, line in zip((80, 90, 100), entries, rows, lines, strict=True):
        hedge = nnbsde.hedge(ask, "1M", {"ACME": spot})
        assert entry["state"]["ACME"] == float(row["state ACME"]) == float(line.split()[0]) == spot
        prices = entry["upper"]["price"], float(row["ask value"]), float(line.split()[2])
        assert prices == pytest.approx([hedge.price] * 3, rel=1e-3)
        assert float(row["ask cash gamma ACME"]) == pytest.approx(hedge.cash_gamma["ACME"], 1e-3)


def test_each_moves_the_assets_that_are_not_named(tmp_path, printed):
    assets = {name: {"spot": spot, "volatility": 0.2} for name, spot in (("=A", 10), ("B", 200))}
    tiny(nnbsde.Contract(assets=assets, maturity=1, payoff="max(each)")).save(tmp_path / "s.pt")

    def states(*arguments):
        entries = json.loads(printed(tmp_path / "s.pt", *arguments, "--json"))
        return [list(entry["state"].values()) for entry in entries]

    assert states("each=110%:90%:10%") == [[11, 220], [10, 200], [9, 180]]
    assert states("--ladder", "b=190")[::4] == [[8, 190], [10, 190], [12, 190]]
    assert states("=A=9.9:10.1:0.1", "B=190:200:10")[-2:] == [[10.1, 190], [10.1, 200]]
    header = next(csv.reader(printed(tmp_path / "s.pt", "--csv").splitlines()))
    assert all(name[0].isalpha() for name in header)


def test_any_problem_has_a_ladder(tmp_path, printed):
    solution = tiny(Steering(), pilot_rounds=0)
    solution.save(tmp_path / "s.pt")
    rows = list(csv.DictReader(printed(tmp_path / "s.pt", "x0=0.5:1:0.5", "--csv").splitlines()))
    assert float(rows[0]["lower value"]) == pytest.approx(solution.value(0, [0.5]).item(), 1e-4)
    assert len(printed(tmp_path / "s.pt", "x0=0.5:1:0.25").splitlines()) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ACME=80:100", "FROM:TO:STEP"),
        ("ACME=80%:120%:5", "in one unit"),
        ("ACME=80:100:0", "take a longer one"),
        ("ACME=80:100:1e-9", "take a longer one"),
        ("ACME=80:x:5", "finite number"),
        ("ACME=0:100:50", "above zero"),
        ("ACNE=80:100:5", "unknown state 'ACNE'"),
        ("--csv --json", "not both"),
    ],
)
def test_bad_ladders(arguments, message, book_run, capsys):
    assert run_in_process("query", book_run, *arguments.split()) == 2
    assert message in capsys.readouterr().err
