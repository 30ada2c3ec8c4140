"""The installed product, and the direction of imports."""

import ast
import shutil
import sys
import sysconfig
import venv
from graphlib import CycleError, TopologicalSorter

import pytest
from helpers import EXAMPLES, ROOT, TINY_ARGUMENTS, as_study, checked, figures

SOURCES = ["pyproject.toml", "README.md", "nnbsde", "conf"]
LAYERS = """
errors spelling amounts diagnostics runtime kernels problem simulation heads regression evaluation
exploration parts groups static_hedge storage export solution jobs nearby wrappers warm_start solver
finance/terms finance/history finance/model finance/desk experiments loading plots convergence_study
report cli train __main__
""".split()  # noqa: SIM905


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", *as_study("git")])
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
    return LAYERS.index(name)


def imports(package):
    """For each module below this folder, all that it imports, even within a function."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {each if each in paths else node.module for each in members}
    del found[package.name]  # which imports the public names only on first use
    return found


def test_imports_run_one_way():
    for module, names in imports(ROOT / "nnbsde").items():
        parts = module.split(".")[1:]
        for package, *inner in (name.split(".") for name in names):
            assert package not in ("hydra", "omegaconf") or parts[0] == "cli", module
            if package == "nnbsde" and inner:
                # The studies draw, so they come after the plots.
                layer = layer_of(["plots"] if parts[1:] == ["studies"] else parts)
                assert layer_of(inner) <= layer, f"{module} imports {'.'.join(inner)}"


def test_no_module_imports_itself_through_others(tmp_path):
    TopologicalSorter(imports(ROOT / "nnbsde")).prepare()

    package = tmp_path / "loop"
    package.mkdir()
    for name, text in {
        "__init__": "",
        "a": "from loop import b",
        "b": "def f(): import loop.a",
    }.items():
        (package / f"{name}.py").write_text(text)
    with pytest.raises(CycleError):
        TopologicalSorter(imports(package)).prepare()
