"""Equations as LaTeX that TeX, MathJax and KaTeX all read."""

import math
import re
from collections import Counter

from ...terms import Applied, Equation, Term
from ...terms.factor import Factor
from ...terms.functions import FUNCTIONS
from ...terms.state import State
from ..core.definition import Definition

_TERMS_A_LINE = 4
# Names are set in math mode, since MathJax does not read escapes inside \text.
_ESCAPES = {c: "\\" + c for c in "#$%&_{} "} | {c: "{" + c + "}" for c in "<>*+=/,:;!|"}
_ESCAPES |= {
    "\\": r"\backslash{}",
    "^": r"\hat{}",
    "~": r"{\sim}",
    "-": r"\text{-}",
    "'": r"\text{'}",
}


def _text(text: str) -> str:
    def character(c: str) -> str:
        if c in _ESCAPES or not c.isprintable():
            return _ESCAPES.get(c, r"\ ")
        return c if c.isascii() else rf"\text{{{c}}}"

    return rf"\mathrm{{{''.join(map(character, text))}}}"


def _signal(name: str, lag: int) -> str:
    if short := re.fullmatch(r"([A-Za-z])([0-9]*)", name):
        symbol = f"{short[1]}_{{{short[2]}}}" if short[2] else short[1]
    else:
        symbol = _text(name)
    return f"{symbol}(k-{lag})" if lag else f"{symbol}(k)"


def _number(value: float, digits: int) -> str:
    return re.sub(r"e\+?(-?)0*([0-9]+)", r" \\cdot 10^{\1\2}", f"{value:.{digits}g}")


def _range(low: float | None, high: float | None, digits: int) -> str:
    left = r"(-\infty" if low is None else f"[{_number(low, digits)}"
    right = r"\infty)" if high is None else f"{_number(high, digits)}]"
    return rf"{left},\ {right}"


def _factor(factor: Factor, power: int, digits: int) -> str:
    if isinstance(factor, Applied):
        # A knot on a signal far from zero needs all its digits.
        argument = factor.written(_signal, lambda n: _number(n, max(digits, 15)), r"\,")
        text = FUNCTIONS[factor.function].latex.format(argument)
    else:
        text = _signal(*factor)
    return text + (f"^{{{power}}}" if power > 1 else "")


def _product(term: Term, coef: float, digits: int) -> str:
    number, powers = _number(abs(coef), digits), Counter(term.factors).items()
    return r"\,".join([number, *(_factor(f, power, digits) for f, power in powers)])


def _right_side(equation: Equation, digits: int) -> str:
    parts = [
        f"{'-' if coef < 0 else '+'} {_product(term, coef, digits)}"
        for term, coef in equation.as_dict().items()
    ]
    lines = [" ".join(parts[i : i + _TERMS_A_LINE]) for i in range(0, len(parts), _TERMS_A_LINE)]
    return " \\\\\n&\\quad ".join(lines).removeprefix("+ ") or "0"


def _state(state: State, digits: int) -> str:
    """A state's right side and time constant as LaTeX, with more digits for a pole near 1."""
    more = max(0, math.ceil(math.log10(min(state.time_constant, 1e9))) - 1)
    time_constant = rf"\quad (\tau = {_number(state.time_constant, digits)})"
    return f"{_right_side(state.equation, digits + more)} {time_constant}"


def to_latex(model: Definition, digits: int) -> str:
    """The equations as a LaTeX ``aligned`` environment, to go inside display math."""
    lines = []
    for output, equation in enumerate(model.equations):
        left = (
            _signal(model.outputs[output], 0)
            if model.classes is None
            else _text(model.left_side(output))
        )
        lines.append(f"{left} &= {_right_side(equation, digits)}")
    lines += [f"{_signal(s.name, 0)} &= {_state(s, digits)}" for s in model.states]
    for name in model.outputs * bool(model.baseline):
        lines.append(rf"{_signal(name, 0)} &\ \text{{is measured with {model.baseline}}}")
    for name, limits in model.limits.as_given().items():
        lines.append(rf"{_signal(name, 0)} &\ \text{{held in}}\ {_range(*limits, digits)}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
