"""Reading factors from text. Nothing in the text is ever run."""

from __future__ import annotations

import ast
import json
import re

from .factor import LIKE_ARITHMETIC, Applied, Factor, Variable
from .functions import FUNCTIONS

MAX_DEGREE = 20

_QUOTED = r'"(?:[^"\\]|\\.)*"'
# Every signal ends in "(k-n)", so a name may hold "*" or brackets without quotes.
_SIGNAL = rf"\s*({_QUOTED}|(?:(?!\(\s*k\s*[-+)]).)+?)\s*\(\s*k\s*(?:-\s*([0-9]+)\s*)?\)"
_END = r"(?:\s*\^\s*(?P<power>[0-9]+))?\s*(?P<more>\*|\Z)"
_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
_OPEN = r"\((?!\s*k\s*[-+)])"  # or else a signal has a function's name
_PLAIN, _AFTER = re.compile(_SIGNAL + _END), re.compile(_END)
# A "*" straight after the signal would end a plain factor whose name holds a bracket.
_CALL = re.compile(
    rf"\s*(?P<function>{'|'.join(FUNCTIONS)})\s*{_OPEN}"
    rf"(?P<before>(?:\s*+(?:[-+(]|abs\s*{_OPEN}|{_NUMBER}\s*[-+*])){{0,9}}+){_SIGNAL}(?!\s*\*)"
)
_SECOND = re.compile(rf"\s*-(?!\s*{_NUMBER}\s*[-+*/)]){_SIGNAL}")
_TOKEN = re.compile(rf"\s*(?:\)|[-+*/]\s*-?{_NUMBER})")


def _variable(name: str, lag: str | None) -> Variable:
    return json.loads(name) if re.fullmatch(_QUOTED, name) else name, int(lag or 0)


def _affine(node: ast.expr, leaf: str) -> tuple[float, float] | None:
    """The scale and shift of arithmetic on the ``leaf``, or None if it is something else."""
    if ast.unparse(node) == leaf:
        return 1.0, 0.0
    if isinstance(node, ast.UnaryOp) and (inner := _affine(node.operand, leaf)):
        return (-inner[0] if isinstance(node.op, ast.USub) else inner[0]), inner[1]
    if not isinstance(node, ast.BinOp):
        return None
    first = _affine(node.left, leaf)
    if not (inner := first or _affine(node.right, leaf)):
        return None
    (scale, shift), number = inner, float(ast.literal_eval(node.right if first else node.left))
    match node.op, first is not None:
        case ast.Mult(), _:
            return scale * number, shift
        case ast.Div(), True:
            return scale / number, shift
        case ast.Add(), _:
            return scale, shift - number / scale
        case ast.Sub(), _:
            return (scale if first else -scale), shift + number / scale
    return None


def _call(text: str, position: int) -> tuple[Applied, re.Match[str]] | None:
    """Parse a function of one signal or of its one-step difference, and match what follows it."""
    if not (found := _CALL.match(text, position)):
        return None
    if not found[3].startswith('"') and LIKE_ARITHMETIC.match(found[3]):
        return None
    (name, lag), end, leaf, sign = _variable(found[3], found[4]), found.end(), "a", 1
    if second := _SECOND.match(text, end):
        other, earlier = _variable(second[1], second[2])
        if other != name or abs(earlier - lag) != 1:
            return None
        lag, end, leaf, sign = min(lag, earlier), second.end(), "a - b", earlier - lag
    source = f"({found['before']}{leaf}"
    while source.count("(") > source.count(")") and len(source) < 200:
        if not (token := _TOKEN.match(text, end)):
            return None
        source, end = source + token[0], token.end()
    try:
        tree = ast.parse(source, mode="eval").body
        if isinstance(tree, ast.Call) and found["function"] == "sqrt":  # of the magnitude anyway
            tree = tree.args[0] if ast.unparse(tree.func) == "abs" else tree
        form = _affine(tree, leaf)
    except (SyntaxError, ValueError, ArithmeticError):
        return None
    if not (form and (after := _AFTER.match(text, end))):
        return None
    return Applied(name, lag, found["function"], sign * form[0], sign * form[1], leaf != "a"), after


def read_factors(text: str) -> tuple[Factor, ...]:
    """The factors of a product, with each power written out."""
    factors: list[Factor] = []
    factor: Factor
    position = 0
    while True:
        if call := _call(text, position):
            factor, found = call
        elif plain := _PLAIN.match(text, position):
            factor, found = _variable(plain[1], plain[2]), plain
        else:
            break
        power = int(found["power"] or 1)
        if power < 1 or len(factors) + power > MAX_DEGREE:
            raise ValueError(f"Powers start at 1 and add up to at most {MAX_DEGREE}; got {text!r}.")
        factors += [factor] * power
        if not found["more"]:
            return tuple(factors)
        position = found.end()
    raise ValueError(
        f"Cannot read the term {text!r}. Terms look like 'y(k-1)*x1(k-2)^2', 'x1(k)' or '1'. "
        f"One of {', '.join(FUNCTIONS)} may take one signal or its one-step difference, as in "
        "'tanh(2*(y(k-1)-0.5))' or 'sign(y(k-1)-y(k-2))'. A scale is one number, written first."
    )
