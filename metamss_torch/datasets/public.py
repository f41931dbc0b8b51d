"""Public benchmark data, each with its official split."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

from .files import fetch

_F16 = "Noël and Schoukens (2017), F-16 aircraft ground vibration test"


class Split(NamedTuple):
    """One part of a data set, in the order that ``fit`` takes: ``search.fit(*data.train)``."""

    X: np.ndarray  # (samples, inputs)
    y: np.ndarray  # (samples,) or (samples, outputs)
    lengths: list[int] | None = None


@dataclass(frozen=True, repr=False)
class Dataset:
    """Training data, test records by name, and whom to cite.

    The score is the free-run RMSE of a test record from its first ``n_init`` outputs, after them.
    """

    train: Split
    tests: dict[str, Split]
    n_init: int
    citation: str
    dt: float | None = None  # seconds a sample, for ``fit``

    @property
    def test(self) -> Split:
        """The first test record, which in most sets is the only one."""
        return next(iter(self.tests.values()))

    def __repr__(self) -> str:
        sizes = {name: len(split.y) for name, split in self.tests.items()}
        return f"<{self.citation}: {len(self.train.y)} training samples, tests {sizes}>"


def _split(X: np.ndarray, y: np.ndarray, start: int = 0, stop: int | None = None) -> Split:
    return Split(X.reshape(len(y), -1)[start:stop].copy(), y[start:stop].copy())


def _in_time(X: np.ndarray, y: np.ndarray, cut: int, *facts: Any) -> Dataset:
    return Dataset(_split(X, y, 0, cut), {"test": _split(X, y, cut)}, *facts)


def _stacked(*parts: Split) -> Split:
    X, y = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    return Split(X, y, [len(part.y) for part in parts])


def _csv(name: str, columns: int) -> np.ndarray:
    return np.loadtxt(fetch(name), delimiter=",", skiprows=1, usecols=range(columns))


def _mat(name: str, inputs: str, outputs: str) -> tuple[np.ndarray, np.ndarray]:
    content = loadmat(fetch(name))
    return content[inputs].ravel(), content[outputs].squeeze().T


def load_f16() -> Dataset:
    """The paper's F-16 extract: 2 inputs, 1 output, 32,768 samples, split in half."""
    data = np.loadtxt(fetch("f-16.txt"), delimiter=",")
    return _in_time(data[:, :2], data[:, 2], 16384, 20, f"{_F16}; extract by W. R. Lacerda Junior")


def load_f16_levels(full: bool = False) -> Dataset:
    """The official F-16 multisines: force to 3 accelerations, 73,728 samples at each level.

    Levels 3 and 5 train, and 4 tests. With ``full``, 1, 3, 5 and 7 train, and 2, 4 and 6 test.
    """

    def level(name: object) -> Split:
        return _split(*_mat(f"F16Data_FullMSine_Level{name}.mat", "Force", "Acceleration"))

    train, tests = ((1, 3, 5, 7), (2, 4, 6)) if full else ((3, 5), (4,))
    named = {f"level {n}": level(f"{n}_Validation") for n in tests}
    return Dataset(_stacked(*map(level, train)), named, 50, _F16, 1 / 400)


def load_silverbox() -> Dataset:
    """An electronic Duffing oscillator, in volts: 65,062 training samples and three tests."""
    X, y = _mat("SNLS80mV.mat", "V1", "V2")
    spans = {"multisine": (105712, 127400), "arrow": (100, 40575), "no extrapolation": (100, 32100)}
    tests = {name: _split(X, y, *span) for name, span in spans.items()}
    citation = "Wigren and Schoukens (2013), Silverbox"
    return Dataset(_split(X, y, 40650, 105712), tests, 50, citation, 2**14 / 1e7)


def load_wiener_hammerstein() -> Dataset:
    """Two filters around a diode, in volts: 100,000 training and 78,800 test samples."""
    X, y = _csv("WienerHammerBenchmark.csv", 2)[5200:184000].T
    citation = "Schoukens, Suykens and Ljung (2009), Wiener-Hammerstein"
    return _in_time(X, y, 100000, 50, citation, 1 / 51200)


def load_cascaded_tanks() -> Dataset:
    """Pump voltage to the lower tank's level, with overflow: 1,024 samples each."""
    data = _csv("dataBenchmark.csv", 4).T
    citation = "Schoukens, Mattsson, Wigren and Noël (2016), cascaded tanks"
    return Dataset(_split(data[0], data[2]), {"test": _split(data[1], data[3])}, 50, citation, 4.0)


def load_emps() -> Dataset:
    """A positioning system with friction: motor command to position in metres."""
    train, test = (_split(*_mat(f"DATA_EMPS{end}.mat", "vir", "qm")) for end in ("", "_PULSES"))
    return Dataset(train, {"test": test}, 20, "Janot, Gautier and Brunot (2019), EMPS", 0.001)


def load_coupled_drives() -> Dataset:
    """Two experiments on one belt drive. The first 400 samples of each train; 100 test."""
    data = _csv("DATAUNIF.csv", 4).T
    train = _stacked(*(_split(data[i], data[i + 2], 0, 400) for i in (0, 1)))
    tests = {f"experiment {i + 1}": _split(data[i], data[i + 2], 400) for i in (0, 1)}
    return Dataset(train, tests, 10, "Wigren and Schoukens (2017), coupled electric drives", 0.02)


def load_steam_generator() -> Dataset:
    """A simulated plant, 4 inputs by 4 outputs. It has no official split; the first 70% train."""
    data = np.loadtxt(fetch("steamgen.dat"))
    citation = "J. Espinosa, steam generator, in DaISy"
    return _in_time(data[:, 1:5], data[:, 5:], 6720, 50, citation, 3.0)


def load_eeg_eye_state() -> Dataset:
    """14 raw EEG channels, spikes included, and 1 for closed eyes. The first 80% train."""
    data = _csv("eeg-eye-state.csv", 15)
    citation = "O. Roesler (2013), EEG Eye State, UCI repository; the labels are his"
    return _in_time(data[:, :14], data[:, 14].astype(int), 11984, 0, citation, 1 / 128)
