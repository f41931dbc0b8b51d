"""SysIdentPy and fastcan behind the same two calls as our models: a fit, then ``simulate``."""

import functools
import itertools
import operator

import numpy as np
import sklearn
import sysidentpy
import torch
from fastcan import LazyFastCan
from fastcan.narx import make_narx
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS, MetaMSS
from sysidentpy.parameter_estimation import LeastSquares

from metamss_torch import NARXModel, Term
from metamss_torch.devices.threads import quiet_blas


def _listed(lags):
    return list(range(1, lags + 1)) if isinstance(lags, int) else list(lags)


def _lagged_by_one(X, xlag):
    """SysIdentPy has no lag 0. Moving the inputs one sample earlier gives it the same terms."""
    shift = int(0 in _listed(xlag))
    lags = [lag + shift for lag in _listed(xlag)]
    return np.vstack([X[shift:], X[len(X) - shift :]]), lags, shift


def _sysidentpy(kind, X, y, ylag, xlag, degree, sent=np.asarray, **settings):
    """Fit each output alone, as SysIdentPy must, and return the equations as one of our models.

    Scoring every method with the same simulator keeps the comparison about the models.
    """
    X, lags, shift = _lagged_by_one(X, xlag)
    y, equations = y.reshape(len(y), -1), {}
    for o in range(y.shape[1]):
        output = "y" if y.shape[1] == 1 else f"y{o + 1}"
        input_lags = [lags] * X.shape[1] if X.shape[1] > 1 else lags
        model = kind(ylag=ylag, xlag=input_lags, basis_function=Polynomial(degree), **settings)
        model.fit(X=sent(X), y=sent(y[:, [o]]))
        factors = [
            [
                (output, code % 1000)
                if code < 2000
                else (f"x{code // 1000 - 1}", code % 1000 - shift)
                for code in row
                if code
            ]
            for row in model.final_model.tolist()
        ]
        equations[output] = {
            Term(tuple(f)): c for f, c in zip(factors, model.theta.ravel().tolist(), strict=True)
        }
    return NARXModel(equations, inputs=[f"x{i + 1}" for i in range(X.shape[1])])


def sysidentpy_metamss(X, y, ylag, xlag, degree, seed, **settings):
    # Its random_state draws only the first population; the swarm moves by NumPy's global generator.
    np.random.seed(seed)  # noqa: NPY002
    return _sysidentpy(MetaMSS, X, y, ylag, xlag, degree, random_state=seed, **settings)


def sysidentpy_frols(X, y, ylag, xlag, degree, n_terms=None, sent=np.asarray):
    """By least squares, with the size given or else chosen by BIC from up to 20 terms."""
    size = {"order_selection": False, "n_terms": n_terms}
    size = size if n_terms else {"info_criteria": "bic", "n_info_values": 20}
    return _sysidentpy(FROLS, X, y, ylag, xlag, degree, sent, estimator=LeastSquares(), **size)


def frols_on(device, X, y, lags, degree, n_terms):
    """SysIdentPy's FROLS on PyTorch tensors."""
    sent = functools.partial(torch.as_tensor, device=device)
    with sysidentpy.config_context(array_api_dispatch=True):
        return sysidentpy_frols(X, y, lags, lags, degree, n_terms, sent)


def lazy_fastcan_on(device, X, y, lags, degree, n_terms):
    """fastcan's `LazyFastCan` on PyTorch tensors, and then least squares with a constant."""
    signals = {"y": y} | {f"x{i + 1}": column for i, column in enumerate(X.T)}
    variables = [*itertools.product(signals, range(1, lags + 1))]
    lagged = np.array([signals[name][lags - lag : -lag] for name, lag in variables])
    lagged, target = (torch.as_tensor(part, device=device) for part in (lagged, y[lags:]))
    each = (
        itertools.combinations_with_replacement(range(len(variables)), d + 1) for d in range(degree)
    )
    products, rows = [*itertools.chain(*each)], lagged.unbind()

    def column(i):
        return functools.reduce(operator.mul, (rows[v] for v in products[i]))

    def columns(_, skip_indices):
        skipped = set(skip_indices.tolist())
        return ((i, column(i)) for i in range(len(products)) if i not in skipped)

    with sklearn.config_context(array_api_dispatch=True):
        chosen = LazyFastCan(n_terms, columns).fit(lagged.T, target).indices_.tolist()
    design = torch.stack([torch.ones_like(target), *map(column, chosen)], 1)
    coef = torch.linalg.lstsq(design, target[:, None]).solution[:, 0].tolist()
    terms = [Term(), *(Term(tuple(variables[v] for v in products[i])) for i in chosen)]
    return NARXModel(dict(zip(terms, coef, strict=True)), inputs=[*signals][1:])


# Its selection has threads of its own, and is up to four times slower beside those of BLAS.
@quiet_blas()
def fastcan(X, y, ylag, xlag, degree, n_terms, lengths=None, refine=False):
    """fastcan must be told the size, and takes one longest lag for all signals."""
    longest, now = max(*_listed(ylag), *_listed(xlag)), [0 in _listed(xlag)] * X.shape[1]
    narx = make_narx(
        X, y, n_terms, longest, degree, include_zero_delay=now, session_sizes=lengths, verbose=0
    )
    narx.fit(X, y, session_sizes=lengths, coef_init="one_step_ahead" if refine else None)
    inputs = [f"x{i + 1}" for i in range(X.shape[1])]
    outputs = ["y"] if y.ndim == 1 else [f"y{i + 1}" for i in range(y.shape[1])]
    equations = {o: {Term(): c} for o, c in zip(outputs, np.ravel(narx.intercept_), strict=True)}
    for feats, delays, o, c in zip(
        narx.feat_ids_, narx.delay_ids_, narx.output_ids_, narx.coef_, strict=True
    ):
        factors = [
            ([*inputs, *outputs][f], d) for f, d in zip(feats, delays, strict=True) if f >= 0
        ]
        equations[outputs[o]][Term(tuple(factors))] = c
    return NARXModel(equations, inputs=inputs)
