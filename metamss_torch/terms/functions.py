"""The functions that a factor may apply. ``docs/architecture.md`` says how to add one.

A definition gives the value and the derivative at ``v``, using only arithmetic and the names of
``m``. That is in turn NumPy, PyTorch, and the small namespaces for Triton, CasADi and streams.
Numba and Triton compile this same text.
NaN must give NaN, since it marks a gap. Keep the signature as it is written below, and one return
at the end: ``kernels/cuda/functions.py`` copies the body as text.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple


class Function(NamedTuple):
    """How a function is computed, written and offered to a search."""

    value_and_slope: Callable[[Any, Any], tuple[Any, Any]]
    c: str  # with {0} for the argument
    latex: str  # likewise
    sympy: Callable[[Any, Any], Any]  # of the SymPy module and the argument
    # What the signal is multiplied by at first, over its standard deviation. Such scales are tuned.
    scales: tuple[float, ...] = ()
    # What is taken from the signal: nothing, its level if that is far from zero, a centre that
    # starts there and is tuned, or knots that start at its quantiles and are tuned.
    shift: Literal["none", "level", "centre", "knots"] = "none"
    of_differences: bool = False  # it is also offered of a signal's change in one step
    positive: bool = False  # it is defined only above zero
    kinked: bool = False  # it is linear on either side of zero, so the signal must cross that
    odd_power: bool = False  # it is always offered times its own signal, as in quadratic drag


FUNCTIONS: dict[str, Function] = {}


def _function(*spellings: Any, **offer: Any) -> Callable[[Any], None]:
    def define(formula: Any) -> None:
        FUNCTIONS[formula.__name__.lstrip("_")] = Function(formula, *spellings, **offer)

    return define


@_function(
    "fabs({0})",
    r"\left|{0}\right|",
    lambda s, v: s.Abs(v),
    of_differences=True,
    kinked=True,
    odd_power=True,
)
def _abs(m: "Any", v: "Any") -> "Any":
    return m.abs(v), m.sign(v)


@_function(
    "({0} > 0 ? 1.0 : {0} < 0 ? -1.0 : 0.0 * {0})",
    r"\operatorname{{sign}}({0})",
    lambda s, v: s.sign(v),
    of_differences=True,
    kinked=True,
)
def _sign(m: "Any", v: "Any") -> "Any":
    return m.sign(v) + 0 * v, 0 * v


@_function(
    "sqrt(fabs({0}))", r"\sqrt{{\left|{0}\right|}}", lambda s, v: s.sqrt(s.Abs(v)), odd_power=True
)
def _sqrt(m: "Any", v: "Any") -> "Any":
    root = m.sqrt(m.abs(v) + (v == 0))  # the cusp is given a slope of zero
    return root * (v != 0), m.sign(v) / (2 * root)


@_function("({0} > 0 ? log({0}) : NAN)", r"\ln({0})", lambda s, v: s.log(v), positive=True)
def _log(m: "Any", v: "Any") -> "Any":
    value = m.log(v)
    return value + 0 * value, 1 / v  # NaN at zero, where a limit would hide minus infinity


@_function("tanh({0})", r"\tanh({0})", lambda s, v: s.tanh(v), (0.7, 2.5), "centre")
def _tanh(m: "Any", v: "Any") -> "Any":
    value = m.tanh(v)
    return value, 1 - value * value


@_function("sin({0})", r"\sin({0})", lambda s, v: s.sin(v), (0.7, 1.6), "level")
def _sin(m: "Any", v: "Any") -> "Any":
    return m.sin(v), m.cos(v)


@_function("cos({0})", r"\cos({0})", lambda s, v: s.cos(v), (0.7, 1.6), "level")
def _cos(m: "Any", v: "Any") -> "Any":
    return m.cos(v), -m.sin(v)


@_function("exp({0})", r"\exp({0})", lambda s, v: s.exp(v), (-0.7, 0.7), "level")
def _exp(m: "Any", v: "Any") -> "Any":
    value = m.exp(v)
    return value, value


@_function("({0} < 0 ? 0.0 : {0})", r"\max({0},\ 0)", lambda s, v: s.Max(v, 0), shift="knots")
def _hinge(m: "Any", v: "Any") -> "Any":
    return (v + m.abs(v)) / 2, (m.sign(v) + 1) / 2
