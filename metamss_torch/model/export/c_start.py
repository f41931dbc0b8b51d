"""C templates that estimate the start of states and levels, as `running.start` does."""

import numpy as np

from ...terms.state import depth_of
from ..core.definition import Definition
from ..running.start import MAX_START_SAMPLES, NUDGE, Guess

_NOTE = """\
 * The model has slow states or a baseline, which nobody measures. After {name}_init they are at
 * their training means. If the first call is {name}_observe, they are estimated from the samples.
"""
_FIELDS = """\
    /* Free runs from a few starts, their levels, and how well they follow the measurements. */
    double runs[{runs}][{rows}][{width}], levels[{runs}][{outputs}], level[{outputs}];
    double products[{outputs}][{runs}][{runs}], blend[{runs}], age, measured, scored;
"""
_INIT = """\
    static const double resting[{outputs}] = {resting};
    static const {name}_state empty;
    *state = empty;
    for (int r = 0; r < {runs}; r++) {{
        {name}_rest(state->runs[r]);
        for (int o = 0; o < {outputs}; o++)
            state->levels[r][o] = state->level[o] = resting[o];
    }}
"""
_FUNCTIONS = """
/* Put each run's outputs and states at a guess from the first sample, or beside it. */
static void {name}_guess({name}_state *state, const double *now, const double *y)
{{
    static const int place[] = {places}, hidden[] = {hidden};
    static const double mean[] = {means};
    static const double gain[][{signals}] = {gain};
    static const double nudge[][{unknown}] = {nudges};
    for (int h = 0; h < {unknown}; h++) {{
        double move = 0;
        for (int i = 0; i < {measured}; i++)
            move += gain[h][i] * ((i < {outputs} ? y[i] : now[place[i] - {outputs}]) - mean[i]);
        for (int r = 0; r < {runs}; r++) {{
            double *value = &state->runs[r][0][place[hidden[h]]];
            *value = mean[hidden[h]] + move + nudge[r][h];
            if (h >= {outputs})
                {name}_hold(place[hidden[h]], value);
        }}
    }}
}}

/* Find the blend of the runs that best follows the measurements so far. */
static void {name}_blend({name}_state *state)
{{
    static const double persistence[] = {persistence};
    double normal[{runs}][{runs}] = {{{{0}}}};
    for (int r = 1; r < {runs}; r++) {{
        for (int o = 0; o < {outputs}; o++)
            for (int s = 0; s < {runs}; s++)
                normal[r][s] += state->products[o][r][s]
                    / (state->scored < persistence[o] ? state->scored : persistence[o]);
        normal[r][r] = normal[r][r] * (1 + 1e-12) + {prior!r};
    }}
    for (int r = 1; r < {runs}; r++)
        for (int other = 1; other < {runs}; other++) {{
            double share = other == r ? 0 : normal[other][r] / normal[r][r];
            for (int s = 0; s < {runs}; s++)
                normal[other][s] -= share * normal[r][s];
        }}
    state->blend[0] = 0;
    for (int r = 1; r < {runs}; r++)
        state->blend[0] -= state->blend[r] = normal[r][0] / normal[r][r];
}}

/* Move the runs on, and correct the states and levels by y. It is null if nothing was measured. */
static void {name}_follow({name}_state *state, const double *now, const double *y)
{{
    static const double error[] = {errors}, drift[] = {gains};
    const int early = state->age < {depth}, flat = state->measured && state->age < {flat};
    const int scored = y && !early && (!{baseline} || state->measured);
    double next[{outputs}], rows[{runs}];
    for (int r = 0; r < {runs}; r++) {{
        {name}_next(state->runs[r], now, next);
        for (int o = 0; y && early && o < {outputs}; o++)
            next[o] = y[o] - state->levels[r][o];
        {name}_push(state->runs[r], now, next);
        /* A state keeps its first value until its own lags are there. */
        for (int i = {outputs} + {inputs}; flat && i < {width}; i++)
            state->runs[r][0][i] = state->runs[r][{rows} > 1][i];
    }}
    if (y && early && state->age == 0)
        {name}_guess(state, now, y);
    state->age++;
    if (!y)
        return;
    state->measured++;
    for (int o = 0; o < {outputs}; o++) {{
        double share = drift[o] * state->measured > 1 ? drift[o] : 1 / state->measured;
        for (int r = 0; r < {runs}; r++) {{
            double surprise = y[o] - state->runs[r][0][o] - state->levels[r][o];
            state->levels[r][o] += {baseline} * share * surprise;
            rows[r] = r ? rows[0] - surprise / error[o] : surprise / error[o];
        }}
        for (int i = 0; scored && i < {runs} * {runs}; i++)
            state->products[o][i / {runs}][i % {runs}] += rows[i / {runs}] * rows[i % {runs}];
    }}
    state->scored += scored;
    if (scored && state->age <= {fitted})
        {name}_blend(state);
    for (int i = 0; i < {width}; i++) {{
        double *value = i < {outputs} ? &state->level[i] : &state->past[0][i];
        if (i >= {outputs} && i < {outputs} + {inputs})
            continue;
        *value = 0;
        for (int r = 0; r < {runs}; r++)
            *value += (state->blend[r] + !r)
                * (i < {outputs} ? state->levels[r][i] : state->runs[r][0][i]);
        if (i >= {outputs})
            {name}_hold(i, value);
    }}
}}
"""
_OBSERVE = """\
    double levelled[{outputs}];
    {name}_push(state->past, now, y);
    {name}_follow(state, now, y);
    for (int i = 0; i < {outputs}; i++)
        levelled[i] = y[i] - state->level[i];
    {name}_set(state->past, levelled);
"""
_STEP = """\
    for (int i = 0; i < {outputs}; i++)
        y[i] += state->level[i];
    {name}_follow(state, now, 0);
"""
PARTS = {
    "note": _NOTE,
    "fields": _FIELDS,
    "init": _INIT,
    "functions": _FUNCTIONS,
    "observe": _OBSERVE,
    "step": _STEP,
}


def _array(values: object) -> str:
    text = repr(np.asarray(values).tolist())
    return text.replace("[", "{").replace("]", "}")


def numbers_of(model: Definition) -> dict[str, object]:
    """The model's values that fill the C templates, apart from its sizes."""
    assert model.prior is not None
    guess, zeros = Guess.of(model), [0.0] * len(model.outputs)
    arrays = {
        "means": guess.means,
        "gain": guess.gain,
        "nudges": guess.nudges,
        "errors": model.prior.error,
        "persistence": model.prior.persistence,
        "gains": model.baseline.gains if model.baseline else zeros,
        "resting": model.baseline.resting if model.baseline else zeros,
    }
    return {name: _array(values) for name, values in arrays.items()} | {
        "places": f"{{{', '.join(str(model.names.index(n)) for n in model.prior_signals)}}}",
        "hidden": f"{{{', '.join(map(str, guess.hidden))}}}",
        "runs": len(guess.nudges),
        "signals": len(guess.means),
        "measured": len(guess.means) - len(model.states),
        "unknown": len(guess.hidden),
        "prior": NUDGE**2,
        "fitted": MAX_START_SAMPLES,
        "flat": depth_of(model.states),
        "baseline": int(bool(model.baseline)),
    }
