"""A model as dependency-free C99."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from ...records.categories import codes_of
from ...terms import Applied, Equation
from ...terms.factor import Factor
from ...terms.functions import FUNCTIONS
from ..core.definition import Definition
from . import c_start

_TEMPLATE = """\
/* A NARX model, written by metamss_torch. C99, with {needs}.
 *
{readable} *
 * Call {name}_init once, then {name}_step at each sample for a free run. {result}
 * To start from measurements, or to predict one step ahead, give each measured sample to
 * {name}_observe and take the step on a copy of the state. Noise terms are taken as zero.
 * {name}_step returns how many signals it had to hold at a limit; 0 means the equation was exact.
{categories}{note} */
{includes}
enum {{ {name}_inputs = {columns}, {name}_outputs = {outputs}, {name}_max_lag = {depth} }};

const char *const {name}_input_names[] = {{{input_names}}};
const char *const {name}_output_names[] = {{{output_names}}};
{labels}
/* past[lag - 1] holds the outputs, the inputs and any slow states of that many samples ago. */
typedef struct {{
    double past[{rows}][{width}];
{fields}}} {name}_state;

/* Hold signal i, counting as in a row of the past, within its limits. */
static int {name}_hold(int i, double *value)
{{
    switch (i) {{
{limits}    default:
        (void)value;
    }}
    return 0;
}}

static void {name}_rest(double past[][{width}])
{{
    static const double rest[{width}] = {{{levels}}};
    for (int lag = 0; lag < {rows}; lag++)
        for (int i = 0; i < {width}; i++)
            past[lag][i] = rest[i];
}}

/* Put every signal at its resting level. */
void {name}_init({name}_state *state)
{{
{init}    {name}_rest(state->past);
}}

/* Read the inputs' signals from x. Returns 0 if it holds a label that the model has never seen. */
static int {name}_read(const double *x, double *signals)
{{
    int known = 1;
    (void)x, (void)signals;
{reading}    return known;
}}

/* Compute the outputs from the past and this sample's inputs. Returns how many were held. */
static int {name}_next(double past[][{width}], const double *now, double *next)
{{
    int held = 0;
    (void)past, (void)now;
{equations}
    for (int i = 0; i < {outputs}; i++)
        held += {name}_hold(i, &next[i]);
    return held;
}}

static void {name}_set(double past[][{width}], const double *y)
{{
    for (int i = 0; i < {outputs}; i++)
        past[0][i] = y[i];
{floors}}}

/* Add a sample to the past. Returns how many slow states were held. */
static int {name}_push(double past[][{width}], const double *now, const double *y)
{{
    int held = 0;
{states}    for (int lag = {rows} - 1; lag > 0; lag--)
        for (int i = 0; i < {width}; i++)
            past[lag][i] = past[lag - 1][i];
    {name}_set(past, y);
    for (int i = 0; i < {inputs}; i++)
        past[0][{outputs} + i] = now[i];
{keeping}    return held;
}}
{functions}
/* Move on by one sample, whose inputs were x and whose outputs were y. */
int {name}_observe({name}_state *state, const double *x, const double *y)
{{
    double now[{inputs} + 1] = {{0}};
    if (!{name}_read(x, now))
        return -1;
    for (int i = 0; i < {inputs}; i++)
        {name}_hold({outputs} + i, &now[i]);
{observe}    return 0;
}}

/* Compute this sample's y from its inputs x, and move on. */
int {name}_step({name}_state *state, const double *x, double *y)
{{
    double now[{inputs} + 1] = {{0}}, next[{outputs}];
    int held = 0;
    if (!{name}_read(x, now))
        return -1;
    for (int i = 0; i < {inputs}; i++)
        held += {name}_hold({outputs} + i, &now[i]);
    held += {name}_next(state->past, now, next);
    for (int i = 0; i < {outputs}; i++)
        y[i] = next[i];
{feedback}    held += {name}_push(state->past, now, next);
{step}    return held;
}}
"""

_CATEGORIES = """\
 * A categorical input x[i] is its label if those are numbers, and else the label's place in
 * {name}_labels_i. Given any other, both functions return -1 and change nothing.
"""
_TWO_CLASSES = "    next[0] = y[0] > 0;\n"
_MORE_CLASSES = """\
    int best = 0;
    for (int i = 1; i < {outputs}; i++)
        best = y[i] > y[best] ? i : best;
    for (int i = 0; i < {outputs}; i++)
        next[i] = i == best;
"""


def _strings(names: Sequence[str]) -> str:
    """The names as C string literals, then a null. Whatever could mean something is in octal."""

    def literal(name: str) -> str:
        escaped = re.sub(
            rb"[^A-Za-z0-9 _.,:()<>\[\]$+=-]",
            lambda byte: b"\\%03o" % byte[0][0],
            name.encode(errors="replace"),
        )
        return f'"{escaped.decode()}"'

    return ", ".join([*map(literal, names), "0"])


def _readable(model: Definition) -> str:
    """Comment lines with the equations and the sampling time. Names cannot end the comment."""
    lines = [e.text(model.left_side(i)) for i, e in enumerate(model.equations)] + model.hidden_lines
    period = f"{model.dt:g} s" if model.dt else "that of the data that the model was made for"
    text = "\n".join(
        textwrap.fill(
            line.encode("ascii", "backslashreplace").decode(),
            96,
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in (*lines, f"Sampling time: {period}.")
    )
    # A comment's marks, a trigraph, a control character, or a backslash that would join two lines.
    text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|[\0-\t\v-\x1f\x7f]", " ", text)
    return "".join(
        f" * {line}{'.' * line.rstrip().endswith(chr(92))}\n" for line in text.split("\n")
    )


def _sum(equation: Equation, model: Definition) -> str:
    def signal(name: str, lag: int) -> str:
        if lag == 0:
            return f"now[{model.inputs.index(name)}]"
        return f"past[{lag - 1}][{model.names.index(name)}]"

    def factor(part: Factor) -> str:
        if not isinstance(part, Applied):
            return signal(*part)
        return FUNCTIONS[part.function].c.format(f"({part.written(signal, repr, ' * ')})")

    products = [
        " * ".join([repr(coef), *map(factor, term.factors)])
        for term, coef in equation.without(model.noise).as_dict().items()
    ]
    return "\n        + ".join(products).replace("+ -", "- ") or "0.0"


def _labels(model: Definition, name: str) -> str:
    """C declarations of an array of labels for each categorical column."""
    each = [(i, model.categories.get(column)) for i, column in enumerate(model.columns)]
    texts = [(i, _strings([*map(str, labels)])) for i, labels in each if labels]
    return "".join(f"const char *const {name}_labels_{i}[] = {{{text}}};\n" for i, text in texts)


def _reading(model: Definition) -> str:
    """Statements that copy each column of x to its signal, or compare it with each label."""
    lines = []
    for i, (column, names) in enumerate(model.columns.items()):
        places = [f"signals[{model.inputs.index(name)}]" for name in names]
        if column not in model.categories:
            lines.append(f"{places[0]} = x[{i}];")
            continue
        codes = codes_of(model.categories[column])
        lines += [f"{p} = x[{i}] == {code!r};" for p, code in zip(places, codes, strict=True)]
        lines.append(f"known &= {' + '.join(places)} > 0;")
    return "".join(f"    {line}\n" for line in lines)


def _limits(model: Definition) -> str:
    """A C ``case`` for each signal that has limits, which holds the signal within them."""
    lines = []
    for name, pair in model.limits.as_given().items():
        lines.append(f"    case {model.names.index(name)}:")
        lines += [
            f"        if (*value {past} {limit!r}) {{ *value = {limit!r}; return 1; }}"
            for past, limit in zip(("<=", ">="), pair, strict=True)
            if limit is not None
        ]
        lines.append("        break;")
    return "".join(f"{line}\n" for line in lines)


def _states(model: Definition, name: str) -> dict[str, str]:
    """C statements that compute each slow state, and others that store it in the past."""
    each = [(model.names.index(state.name), state.equation) for state in model.states]
    keeping = "    held += {1}_hold({0}, &state_{0});\n    past[0][{0}] = state_{0};\n"
    return {
        "states": "".join(f"    double state_{i} = {_sum(e, model)};\n" for i, e in each),
        "keeping": "".join(keeping.format(i, name) for i, _ in each),
    }


def _start(model: Definition, sizes: dict[str, Any]) -> dict[str, str]:
    """The template's parts that estimate the start of states and levels; most models need none."""
    if model.prior is None:
        observe = f"    {sizes['name']}_push(state->past, now, y);\n"
        return dict.fromkeys(c_start.PARTS, "") | {"observe": observe}
    numbers = sizes | c_start.numbers_of(model)
    return {part: template.format(**numbers) for part, template in c_start.PARTS.items()}


def to_c(model: Definition, name: str) -> str:
    """The model as C99 source, whose identifiers all start with ``name``."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise ValueError(f"name must be a C identifier; got {name!r}.")
    outputs, signals = len(model.outputs), model.outputs + model.drives
    labels = _TWO_CLASSES if outputs == 1 else _MORE_CLASSES.format(outputs=outputs)
    equations = [f"    next[{o}] = {_sum(e, model)};" for o, e in enumerate(model.equations)]
    applies = not model.polynomial
    sizes = {"name": name, "inputs": len(model.inputs), "outputs": outputs, "width": len(signals)}
    sizes |= {"depth": model.max_lag, "rows": max(model.max_lag, 1)}
    return _TEMPLATE.format(
        **sizes,
        **_start(model, sizes),
        **_states(model, name),
        readable=_readable(model),
        needs="only its math library (link with -lm)" if applies else "no dependencies",
        includes="\n#include <math.h>\n" * applies,
        result="y is the output." if model.classes is None else "y is the log-odds.",
        columns=len(model.columns),
        input_names=_strings(list(model.columns)),
        categories=_CATEGORIES.format(name=name) * bool(model.categories),
        labels=_labels(model, name),
        reading=_reading(model),
        output_names=_strings(model.outputs),
        levels=", ".join(repr(model.levels.get(signal, 0.0)) for signal in signals),
        limits=_limits(model),
        floors="".join(
            f"    if (y[{o}] < {floor!r})\n        past[0][{o}] = {floor!r};\n"
            for o, floor in enumerate(model.floors.tolist())
            if floor > -math.inf
        ),
        equations="\n".join(equations),
        feedback="" if model.classes is None else labels,
    )
