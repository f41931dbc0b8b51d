"""Imports point one way, each class has a name of its own, and the tests mirror the package."""

import ast
import collections
import importlib.util

import pytest

from .helpers import ROOT

PACKAGE = ROOT / "metamss_torch"
LAYERS = {
    "metamss_torch": [
        ["alerts", "files", "text"],
        ["terms", "records", "devices"],
        ["kernels", "logs"],
        ["solvers"],
        ["fitting"],
        ["outliers", "search"],
        ["swarm", "model"],
        ["candidates"],
        ["regression", "classification"],
        ["states", "dense"],
        ["selection"],
        ["published"],
        ["estimators"],
        ["baselines", "datasets", "diagnostics"],
        ["plots", "checkup"],
        ["__init__", "__main__"],
    ],
    "metamss_torch.model": [
        ["core"],
        ["running"],
        ["plant"],
        ["frequency"],
        ["reports", "export"],
        ["storage", "updating"],
        ["methods"],
        ["narx"],
        ["logistic", "ensemble", "front", "pickles"],
        ["__init__"],
    ],
}


def imports_of(path):
    """The full name of all that a source file imports from the package."""
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    folder = ROOT.joinpath(*package.split("."))
    level = {name: i for i, layer in enumerate(LAYERS[package]) for name in layer}
    upward = []
    for path in folder.rglob("*.py"):
        source = path.relative_to(folder).with_suffix("").parts[0]
        for name in imports_of(path):
            if name.startswith(f"{package}."):
                target = name.removeprefix(f"{package}.").split(".")[0]
                if target != source and level[target] >= level[source]:
                    upward.append((str(path), name))
    assert upward == []


def test_no_two_classes_share_a_name():
    nodes = (node for path in PACKAGE.rglob("*.py") for node in ast.parse(path.read_text()).body)
    counts = collections.Counter(n.name.lstrip("_") for n in nodes if isinstance(n, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_each_folder_of_tests_is_one_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []
