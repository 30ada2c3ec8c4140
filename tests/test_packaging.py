"""The installed product, and the direction of imports."""

import ast
import shutil
import sys
import sysconfig
import venv

import pytest
from helpers import EXAMPLES, ROOT, TINY_ARGUMENTS, checked, figures

SOURCES = ["pyproject.toml", "README.md", "nnbsde", "conf"]
LAYERS = """
errors spelling amounts runtime problem simulation heads regression evaluation exploration groups
static_hedge storage solution refinement by_groups hedge_search solver finance/terms finance/grid
finance/model finance/desk experiments plots report cli train __main__
""".split()  # noqa: SIM905


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_it_runs_when_installed_outside_the_checkout(route, tmp_path):
    source, environment, empty = (tmp_path / name for name in ("source", "environment", "empty"))
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    if route == "wheel":
        checked(sys.executable, "-m", "build", "--outdir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Snapshot"]):
            checked("git", *arguments, cwd=source)
        package = f"git+file://{source}"
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    checked(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", package)
    shutil.rmtree(source)
    # Borrow the dependencies. A path added this way does not bring the editable install along.
    (site,) = environment.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    empty.mkdir()
    assert str(site) in checked(python, "-c", "import nnbsde; print(nnbsde.__file__)", cwd=empty)
    installed = environment / "bin" / "nnbsde"
    job = ["+experiment=outperformer_spread", "solver=fast", "report=false", "hydra.run.dir=a"]
    checked(python, "-m", "nnbsde.train", *job, cwd=empty)
    assert figures(empty / "a")["policy_value"] > 11.31
    job = [f"contract={EXAMPLES / 'butterfly.yaml'}", *TINY_ARGUMENTS, "report=true"]
    checked(installed, *job, "hydra.run.dir=b", cwd=empty)
    assert (empty / "b" / "report.html").exists()
    shutil.copytree(EXAMPLES, empty, dirs_exist_ok=True)
    checked(installed, "--config-dir", "conf", "experiment=portfolio", *TINY_ARGUMENTS, cwd=empty)


def layer_of(parts):
    name = "/".join(parts[:2]) if parts[0] == "finance" else parts[0]
    return LAYERS.index(name.removesuffix(".py"))


def test_imports_run_one_way():
    for path in (ROOT / "nnbsde").rglob("*.py"):
        parts = path.relative_to(ROOT / "nnbsde").parts
        if parts[-1] == "__init__.py":
            continue
        # The studies draw, so they come after the plots.
        layer = layer_of(["plots"] if parts == ("experiments", "studies.py") else parts)
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) else []
            for package, *inner in (name.split(".") for name in names):
                assert package not in ("hydra", "omegaconf") or parts[0] == "cli", path
                if package == "nnbsde" and inner:
                    assert layer_of(inner) <= layer, f"{path} imports {'.'.join(inner)}"
