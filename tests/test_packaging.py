"""The library as it is installed, outside the checkout."""

import ast
import importlib.util
import math
import os
import shutil
import subprocess
import sys

import pytest

from metamss_torch.kernels.cpu.compiling import SOURCES

from .helpers import ROOT

PROGRAM = """
import metamss_torch, pathlib
from metamss_torch import MetaMSS, datasets
X, y, truth = datasets.make_system("S2", random_state=0)
assert MetaMSS(degree=3).fit(X, y).terms_ == truth.terms
folder = pathlib.Path(metamss_torch.__file__).parent
assert (folder / "py.typed").exists()
print(folder.parent)
"""


def pip(*arguments):
    options = "--quiet", "--no-deps", "--no-build-isolation"
    subprocess.run([sys.executable, "-m", "pip", *arguments, *options], check=True)


def fit_from(site, **variables):
    """Fit with the library in that folder, and return what it says on stderr."""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= variables | {"PYTHONPATH": str(site)}
    options = {"cwd": site.parent, "env": environment, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", PROGRAM], **options)
    assert result.returncode == 0, result.stderr
    assert result.stdout.strip() == str(site)
    return result.stderr


@pytest.mark.slow
def test_the_wheel_fits_when_read_only_and_without_a_home(tmp_path):
    """Files stand where the folders would be, as permissions do not hold the superuser back."""
    site, home = tmp_path / "site", tmp_path / "home"
    pip("wheel", "-w", tmp_path, ROOT)
    pip("install", "--no-compile", "--target", site, *tmp_path.glob("*.whl"))
    for blocked in (site / "metamss_torch/kernels/cpu/__pycache__", home):
        blocked.touch(exist_ok=False)
    assert "NUMBA_CACHE_DIR" in fit_from(site, HOME=str(home), XDG_CACHE_HOME=str(home))


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs git")
def test_an_install_from_git_fits(tmp_path):
    pip("install", "--target", tmp_path / "site", f"git+{ROOT.as_uri()}")
    fit_from(tmp_path / "site", METAMSS_BACKEND="torch")  # the wheel's test compiles the kernels


SINE = """
from metamss_torch import NARXModel
print(NARXModel({"sin(y(k-1))": 1.0}).simulate(None, [0.5], n_samples=2)[-1])
"""


@pytest.mark.slow
def test_an_upgrade_does_not_run_the_old_kernels(tmp_path):
    """pip leaves Numba's cache behind, and the kernels' own files may not have changed."""
    package = shutil.copytree(
        ROOT / "metamss_torch", tmp_path / "metamss_torch", ignore=lambda *_: ["__pycache__"]
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def result():
        command = [sys.executable, "-c", SINE]
        return float(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert result() == pytest.approx(math.sin(0.5))
    assert list(package.rglob("*.nbi"))
    table = package / "terms/functions.py"
    table.write_text(table.read_text().replace("return m.sin(v),", "return 2 * m.sin(v),"))
    assert result() == pytest.approx(2 * math.sin(0.5))


def test_the_cache_watches_all_that_the_kernels_import():
    imported = {
        importlib.util.resolve_name("." * node.level + node.module, "metamss_torch.kernels.cpu")
        for path in (ROOT / "metamss_torch/kernels/cpu").glob("*.py")
        if path.name != "pool.py"  # which only calls kernels
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level > 1
    }
    watched = {"metamss_torch." + name.removesuffix(".py").replace("/", ".") for name in SOURCES}
    assert imported <= watched
