"""A simulated physical plant, which no polynomial matches exactly."""

from typing import Any

import numpy as np

from ..terms.lags import is_whole

_DUCT = 14  # samples that the air takes from the element to the sensor
_SETTLING = 100  # samples that are simulated first and thrown away


def make_air_heater(
    n_samples: int = 2000, random_state: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate an air heater with a long duct, whose sensor has noise of one degree.

    The heat goes with the square of the voltage, and reaches the sensor after a dead time. A vent
    near the sensor cools in proportion to its opening and to the temperature.

    Parameters
    ----------
    n_samples : int
    random_state : int or numpy Generator, optional

    Returns
    -------
    X : ndarray of shape (samples, 2)
        The voltage, from 0 to 10, and the vent's opening, from 0 to 1, both in random steps.
    y : ndarray of shape (samples,)
        The temperature above the room's, in degrees.
    """
    if not (is_whole(n_samples) and n_samples > 0):
        raise ValueError(f"n_samples must be a positive whole number; got {n_samples!r}.")
    rng, total = np.random.default_rng(random_state), n_samples + _SETTLING
    volts, vent = (
        rng.uniform(0, top, total + 1)[np.cumsum(rng.random(total) < 1 / hold)]
        for top, hold in ((10, 12), (1, 20))
    )
    # The inputs are held between samples, so each step of the heat balance is exact.
    loss = 0.05 + 0.06 * vent
    decay, settled = np.exp(-loss), 0.04 * np.pad(volts, (_DUCT, 0))[:total] ** 2 / loss
    y = np.zeros(total)
    for k in range(1, total):
        y[k] = settled[k - 1] + decay[k - 1] * (y[k - 1] - settled[k - 1])
    y += rng.normal(size=total)
    return np.column_stack([volts, vent])[_SETTLING:], y[_SETTLING:]
