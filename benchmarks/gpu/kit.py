"""The data and wheels for a machine without a network, in a folder that git ignores."""

import os
import shutil
import subprocess
import sys
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[2]
KIT = ROOT / ".gpu"
WHEELS = "fastcan", "sysidentpy"  # what an image for machine learning seldom has
_PIP = sys.executable, "-m", "pip"


def pack(python):
    """Fill the kit, with wheels for that version of Python on x86-64 Linux."""
    from metamss_torch.datasets.files import SOURCES, data_folder, fetch

    shutil.rmtree(KIT, ignore_errors=True)
    (KIT / "data/plants").mkdir(parents=True)
    for name in SOURCES:
        if name.lower().startswith(("f16", "f-16", "eeg")):
            shutil.copyfile(fetch(name), KIT / "data" / name)
    for path in data_folder().glob("plants/*.csv"):
        shutil.copyfile(path, KIT / "data/plants" / path.name)
    kinds = [f"--platform=manylinux{kind}_x86_64" for kind in ("_2_28", "_2_24", "_2_17", "2014")]
    wanted = [f"{name}=={metadata.version(name)}" for name in WHEELS]
    options = "--quiet", "--no-deps", "--only-binary=:all:", f"--python-version={python}", *kinds
    subprocess.run([*_PIP, "download", *options, f"--dest={KIT / 'wheels'}", *wanted], check=True)
    size = sum(path.stat().st_size for path in KIT.rglob("*") if path.is_file())
    print(f"{KIT.name} holds {size / 2**20:.0f} MB. Copy it along with the repository.")


def environment():
    """The variables for a part's process. Whatever the kit has and this machine lacks is added."""
    paths, data = [ROOT, *filter(None, [os.environ.get("PYTHONPATH")])], {}
    if KIT.exists():
        site, data = KIT / f"site-{sys.implementation.cache_tag}", {"METAMSS_DATA": f"{KIT}/data"}
        missing = [name for name in WHEELS if not (find_spec(name) or (site / name).exists())]
        if missing:
            options = "--quiet", "--no-index", "--no-deps", f"--find-links={KIT / 'wheels'}"
            subprocess.run([*_PIP, "install", *options, f"--target={site}", *missing], check=True)
        paths.append(site)
    # scikit-learn takes CUDA tensors, for fastcan, only if SciPy was imported with this.
    added = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "SCIPY_ARRAY_API": "1"}
    return data | os.environ | added
