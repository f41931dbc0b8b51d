import ctypes
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import sympy
import torch

from metamss_torch import MetaMSS, NARXModel, Term, load

from ...terms.test_terms import AWKWARD
from ..storage.test_files import FIXTURES, KINDS

NAMES = [*AWKWARD, "a\\", "??/", '"; exit(1); "', r"\input{x}%"]


def awkward():
    return NARXModel({Term(((name, 1), (name, 0))): -0.25 for name in NAMES}, outputs="$y$")


@pytest.fixture(params=[*KINDS, "awkward", "no inputs", "constant"])
def case(request):
    """A model, inputs, and its free run from the default state."""
    small = {"no inputs": NARXModel({"1": 1, "y(k-2)": -0.5}), "constant": NARXModel({"1": 2})}
    model = (small | {"awkward": awkward()}).get(request.param)
    model = model or load(FIXTURES / f"model_v1_{request.param}.json")
    X = np.random.default_rng(0).uniform(-1, 1, (25, len(model.inputs)))
    return model, X, model.decision_function(X) if hasattr(model, "classes") else model.simulate(X)


def compiled(model, folder):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    (folder / "m.c").write_text(model.to_c("plant"), encoding="ascii")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["gcc", *flags, folder / "m.c", "-o", folder / "m.so"], check=True)
    return ctypes.CDLL(str(folder / "m.so"))


def test_c_matches_simulate(case, tmp_path):
    model, X, expected = case
    library, state, result = compiled(model, tmp_path), np.empty(999), np.empty_like(expected)
    library.plant_init(state.ctypes)
    for x, y in zip(X, result.reshape(len(X), -1), strict=True):
        library.plant_step(state.ctypes, x.ctypes, y.ctypes)
    np.testing.assert_allclose(result, expected, atol=1e-13)
    names = (ctypes.c_char_p * len(model.inputs)).in_dll(library, "plant_input_names")
    assert tuple(name.decode() for name in names) == model.inputs


def test_the_module_matches_simulate(case, device):
    model, X, expected = case
    module, batch = model.to_module().to(device), torch.tensor(np.array([X, X]), device=device)
    np.testing.assert_allclose(module(batch)[1].detach().cpu(), expected, atol=1e-13)


def test_the_module_passes_gradcheck():
    model = load(FIXTURES / "model_v1_coupled.json")
    module, rng = model.to_module(), np.random.default_rng(0)
    X, start = (torch.tensor(rng.normal(size=(n, 2)), requires_grad=True) for n in (8, 3))
    np.testing.assert_allclose(module(X, start).detach(), model.simulate(X, start))

    def run(coef, X, start):
        return torch.func.functional_call(module, {"coef": coef}, (X, start))

    assert torch.autograd.gradcheck(run, (module.coef, X, start))


def test_sympy_gives_the_prediction():
    model, rng, k = awkward(), np.random.default_rng(0), sympy.Symbol("k")
    X, equation = rng.normal(size=(2, len(NAMES))), model.to_sympy()
    values = {
        sympy.Function(n)(k - lag): X[1 - lag, i] for i, n in enumerate(NAMES) for lag in (0, 1)
    }
    assert float(equation.rhs.xreplace(values)) == pytest.approx(model.simulate(X)[1])
    assert equation.lhs.func.__name__ == "$y$"


def test_latex():
    model = NARXModel({"y(k-1)": -0.5, "x1(k)^2": 2e-7, "T_1 $(k-2)": 3})
    assert model.to_latex().splitlines()[1] == (
        r"y(k) &= - 0.5\,y(k-1) + 2 \cdot 10^{-7}\,x_{1}(k)^{2} + 3\,\mathrm{T\_1\ \$}(k-2)"
    )
    text = awkward().to_latex().replace("\\\\", "")
    for escaped in ("\\$", "\\%", "\\{", "\\}"):
        text = text.replace(escaped, "")
    assert not any(part in text for part in ("$", "%", "\\input", "<b"))
    assert text.count("{") == text.count("}")


def test_names_stay_text_in_html():
    class Reader(HTMLParser):
        text, tags = "", frozenset()

        def handle_starttag(self, tag, attributes):
            self.tags |= {tag}

        def handle_data(self, data):
            self.text += data

    model, reader = awkward(), Reader()
    reader.feed(model.summary()._repr_html_())
    assert "b" not in reader.tags
    assert all(str(term) in reader.text for term in model.terms)


def test_a_fitted_search_shows_its_equation_in_a_notebook(s4_search):
    shell = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    assert set(shell.format(s4_search)[0]) == {"text/plain", "text/latex"}
    assert "y(k-2)" in shell.format(s4_search.model_)[0]["text/latex"]
    assert "<table>" in shell.format(s4_search.summary())[0]["text/html"]
    assert "text/html" in shell.format(MetaMSS())[0]
