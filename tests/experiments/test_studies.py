import csv

import nbformat
import pytest
from helpers import ROOT, as_study, run_in_process
from nbclient import NotebookClient

SMALL = ["solver.n_steps=4", "solver.n_paths=2048", "solver.first_iterations=15"]
STUDIES = [
    ("convergence", ["solver.n_paths=1024,2048", "solver.n_steps=2"], "n_paths", 4),
    ("moneyness", [*SMALL, "problem.assets.S1.spot=45,55"], "moneyness", 14),
    ("correlation_range", [*SMALL, "problem.correlation=0,[-0.5,0.5]"], "band_width", 8),
    ("lq_control", SMALL, "A", 7),
    ("lq_distribution", SMALL, "q0.99", 10),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "overrides", "column", "n_rows"), STUDIES)
def test_each_study_writes_its_table_and_figure(name, overrides, column, n_rows, tmp_path):
    assert run_in_process("study", name, "--output", tmp_path, *overrides) == 0
    rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert len(rows) == n_rows
    assert len({float(row[column]) for row in rows}) > 1
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


QUICK = ROOT / "notebooks" / "own_problem.ipynb"
LONG = sorted(set(QUICK.parent.glob("*.ipynb")) - {QUICK})


@pytest.mark.slow
@pytest.mark.parametrize("path", [QUICK, *as_study(*LONG)], ids=lambda p: p.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path, tmp_path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    for cell in notebook.cells:  # at their own sizes the studies take minutes
        for name, overrides, *_ in STUDIES:
            cell.source = cell.source.replace(f'study("{name}")', f"study({name!r}, *{overrides})")
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
