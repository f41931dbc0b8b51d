"""A classifier's log-odds on checked records, and the probabilities and classes that they give."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...kernels.cpu.labels import run_labels
from ...records import Records
from ...solvers.regressors import with_function_rows
from ...terms import Dictionary
from ..core.consensus import consensus
from ..core.definition import Definition
from .domains import domain_error_text
from .hidden import with_hidden_estimated
from .past import with_past


def log_odds(model: Definition, records: Records) -> np.ndarray:
    """A classifier's log-odds, shape (samples, outputs). Its predictions replace NaN labels."""
    if model.hidden:
        return log_odds(model.driven, with_hidden_estimated(model, records, None).records)
    if model.members:
        each = np.array([log_odds(member, records).T for member in model.members])
        return consensus(each, model.weights).T
    padded, real = with_past(model, records)
    inputs = padded.signals[len(model.outputs) :]
    np.copyto(inputs, model.resting_state[len(model.outputs) :, None], where=np.isnan(inputs))
    table = Dictionary.of(padded.names, model.terms)
    signals, variables = with_function_rows(padded.signals, table)
    if cause := domain_error_text(model.terms, padded, real, np.arange(len(real))):
        raise ValueError(f"{cause}, so there are no log-odds there.")
    owner = np.repeat(np.arange(len(model.outputs)), [*map(len, model.equations)])
    coef = np.concatenate([equation.coef for equation in model.equations])
    factors, values = variables[table.factors], np.ascontiguousarray(signals)
    return run_labels(coef, owner, factors, values, real, len(model.outputs))


def log_probabilities(odds: np.ndarray) -> np.ndarray:
    """Log-probabilities, shape (samples, classes), from each class's log-odds against the rest."""
    if odds.shape[1] == 1:
        return special.log_expit(np.hstack([-odds, odds]))
    return special.log_softmax(special.log_expit(odds), axis=1)


def likeliest_classes(odds: np.ndarray) -> np.ndarray:
    """The likeliest class by number, shape (samples,), from log-odds, (samples, outputs)."""
    return (odds[:, 0] > 0).astype(int) if odds.shape[1] == 1 else odds.argmax(axis=1)
