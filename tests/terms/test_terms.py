import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from metamss_torch import Term
from metamss_torch.terms import Dictionary, Equation

from ..oracles import column

AWKWARD = ["flow (m³/h)", "a*b", "T_1 $", "<b>x</b>", "*/", "f(k-1)", '"q"', " pad ", "1", "a\nb"]
signal_names = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=6)


@given(st.lists(st.tuples(signal_names, st.integers(0, 99)), max_size=5))
def test_any_term_reads_back_from_its_text(factors):
    term = Term(tuple(factors))
    assert Term.parse(str(term)) == term
    assert hash(Term(tuple(reversed(factors)))) == hash(term)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_names_read_back(name):
    term = Term(((name, 1), (name, 1), ("y", 2), (name, 0)))
    assert Term.parse(str(term)) == term


@pytest.mark.parametrize("text", ["y(k-2)*x1(k-2)^2", "x1(k)", "1", "x2(k-1)*x10(k-1)*e(k-1)"])
def test_canonical_text(text):
    assert str(Term.parse(text)) == text


@pytest.mark.parametrize(
    "text", ["", "y", "y(k+1)", "y(k-1)*", "y(k-1)^0", "y(k-1)^99", "y(k-1) x1(k-1)", "y(k+1)*x(k)"]
)
def test_bad_text_is_refused(text):
    with pytest.raises(ValueError, match=r"Cannot read|Powers"):
        Term.parse(text)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_dictionary_holds_every_product_once(degree):
    lags = {"y": [1, 3], "u": [0, 1, 7], "v": []}
    dictionary = Dictionary.full(list(lags), lags, degree)
    variables = [(name, lag) for name in lags for lag in lags[name]]
    expected = {Term(p) for d in range(degree + 1) for p in itertools.product(variables, repeat=d)}
    terms = dictionary.terms(range(len(dictionary)))
    assert set(terms) == expected
    assert len(terms) == math.comb(5 + degree, degree)
    assert [dictionary.find(term) for term in terms] == list(range(len(terms)))
    assert dictionary.find(Term.parse("y(k-2)")) is None


def test_uncentring_keeps_the_value():
    rng, rows = np.random.default_rng(0), np.arange(2, 20)
    raw, offsets = {name: rng.normal(size=20) for name in "yuv"}, {"y": 3.0, "u": -2.0}
    centred = {name: values - offsets.get(name, 0) for name, values in raw.items()}
    texts = ["1", "y(k-1)^2*u(k)", "u(k-2)*v(k-1)"]
    equation = Equation(tuple(map(Term.parse, texts)), np.array([0.3, 0.5, -0.7]))

    def value(equation, signals):
        return sum(c * column(t, signals, rows) for t, c in equation.as_dict().items())

    np.testing.assert_allclose(
        value(equation.uncentred(offsets, "y"), raw), value(equation, centred) + 3
    )
