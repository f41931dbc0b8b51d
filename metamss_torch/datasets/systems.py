"""The six simulated systems of the Meta-MSS paper."""

from typing import Any, NamedTuple

import numpy as np

from ..fitting.free_run import free_run
from ..model import NARXModel
from ..records import Records
from ..terms import Equation, Term
from ..terms.lags import is_whole

_SETTLING = 100  # samples that are simulated first and thrown away
_DRAWS = 200


class _System(NamedTuple):
    process: dict[str, float]
    uniform: bool  # the input is uniform on ±spread, or else normal with that deviation
    spread: float
    noise: float
    noise_terms: dict[str, float] = {}  # noqa: RUF012


_S4 = {"y(k-2)": -0.5, "y(k-1)*x1(k-1)": 0.7, "x1(k-2)^2": 0.6, "y(k-2)*x1(k-2)^2": -0.7}
_SYSTEMS = {
    "S1": _System({"y(k-1)": -1.7, "y(k-2)": -0.8, "x1(k-1)": 1.0, "x1(k-2)": 0.81}, True, 2, 0.01),
    "S2": _System(
        {"y(k-1)": 0.8, "x1(k-1)": 0.4, "x1(k-1)^2": 0.4, "x1(k-1)^3": 0.4}, False, 0.3, 0.01
    ),
    "S3": _System(_S4 | {"y(k-1)^3": 0.2}, True, 1, 0.01),
    "S4": _System(_S4, True, 1, 0.04),
    "S5": _System(_S4, True, 1, 0.02, {"e(k-1)": 0.2, "x1(k-1)*e(k-2)": -0.3}),
    "S6": _System({"y(k-2)": 0.75, "x1(k-2)": 0.25, "y(k-2)*x1(k-2)": -0.2}, False, 0.25, 0.02),
}


def make_system(
    name: str, n_samples: int = 500, random_state: Any = None, *, noise: float | None = None
) -> tuple[np.ndarray, np.ndarray, NARXModel]:
    """Simulate one of the paper's systems.

    The cubic feedback of S3 sometimes runs away. Such a realisation is drawn again.

    Parameters
    ----------
    name : {"S1", ..., "S6"}
    n_samples : int
    random_state : int or numpy Generator, optional
    noise : float, optional
        The standard deviation of the noise; the paper's by default.

    Returns
    -------
    X : ndarray of shape (samples, 1)
    y : ndarray of shape (samples,)
    truth : NARXModel
        The process terms. The noise of S5 is coloured: ``e(k) + 0.2*e(k-1) - 0.3*x1(k-1)*e(k-2)``.
    """
    if name not in _SYSTEMS:
        raise ValueError(f"The systems are {list(_SYSTEMS)}; got {name!r}.")
    if not (is_whole(n_samples) and n_samples > 0):
        raise ValueError(f"n_samples must be a positive whole number; got {n_samples!r}.")
    system, rng, total = _SYSTEMS[name], np.random.default_rng(random_state), n_samples + _SETTLING
    noise = system.noise if noise is None else noise
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise must be a standard deviation of 0 or more; got {noise!r}.")
    whole = system.process | system.noise_terms | {"e(k)": 1.0}
    equation = Equation.of({Term.parse(text): coef for text, coef in whole.items()})
    for _ in range(_DRAWS):
        x = system.spread * (
            rng.uniform(-1, 1, total) if system.uniform else rng.normal(size=total)
        )
        signals = np.array([np.zeros(total), x, noise * rng.normal(size=total)])
        records = Records(signals, np.array([total]), ("y",), ("x1", "e"))
        bound = np.array([100 * (1 + noise)])
        y = free_run([(equation,)], records, np.array([[2, total]]), bound, trace=True)[1][0, 0]
        if not np.isnan(y[-1]):
            break
    else:
        raise ValueError(f"{name} diverged in {_DRAWS} draws. Ask for less noise or fewer samples.")
    truth = dict(sorted((Term.parse(text), coef) for text, coef in system.process.items()))
    return x[_SETTLING:, None], y[_SETTLING:], NARXModel(truth, inputs=["x1"])
