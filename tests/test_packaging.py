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


def call(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installs_and_fits(source, tmp_path):
    pip = sys.executable, "-m", "pip", "--quiet"
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, ROOT)
        (what,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        what = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    call(*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, what)
    environment = os.environ | {"PYTHONPATH": str(site)}
    assert call(sys.executable, "-c", PROGRAM, cwd=tmp_path, env=environment).strip() == str(site)
