"""The notebooks and the manual's examples run, and every public name is in the reference."""

import doctest
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import metamss_torch

from .helpers import ROOT, slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def kinds_of_output(notebook):
    return [
        {kind for out in cell.get("outputs", []) for kind in out.get("data") or [out["name"]]}
        for cell in notebook.cells
    ]


def warnings_in(notebook):
    """The first words of each, without their numbers."""
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    text = "".join(out.text for out in outputs if out.get("name") == "stderr")
    return [re.findall("[A-Za-z]+", line)[:4] for line in re.findall(r"\w*Warning: .*", text)]


def as_printed(message, category, *_):
    """Show a warning among a page's output, without the place that it came from."""
    print(f"{category.__name__}: {message}")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    "path", [NOTEBOOKS[0], *map(slow, NOTEBOOKS[1:-1]), NOTEBOOKS[-1]], ids=lambda p: p.stem
)
def test_a_notebook_runs(path, request, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if "datasets.load_" in path.read_text():
        request.getfixturevalue("data_folder")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    stored, fresh = (
        nbformat.read(path, 4),
        nbclient.execute(nbformat.read(path, 4), path.parent, timeout=300),
    )
    assert kinds_of_output(stored) == kinds_of_output(fresh), "run `make notebooks`"
    assert "image/png" in set().union(*kinds_of_output(fresh))
    assert warnings_in(fresh) == warnings_in(stored)


# SysIdentPy's diverging candidates overflow, and it calls a deprecated NumPy function.
@pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning", "ignore:`in1d`")
@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.stem
)
def test_a_pages_examples_run_and_print_what_it_shows(page, capsys, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    blocks = re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(), re.DOTALL
    )
    monkeypatch.setattr(warnings, "showwarning", as_printed)
    namespace = {}
    for code, shown in blocks:
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_example_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/exports.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:2]), {})
    program, command, shown = re.search(
        r"```c\n(.*?)```.*?```sh\n(.*?)```\s*```text\n(.*?)```", text, re.DOTALL
    ).groups()
    Path("main.c").write_text(program)
    assert subprocess.check_output(command, shell=True, text=True) == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / (path or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_every_public_name_is_in_the_reference():
    modules = [
        getattr(metamss_torch, name) for name in ("baselines", "datasets", "diagnostics", "plots")
    ]
    reference = (ROOT / "docs/api.md").read_text()
    names = [name for module in (metamss_torch, *modules) for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", reference)] == []
