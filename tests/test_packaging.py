"""The library as it is installed, outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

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
