"""What a search of one setting takes and gives, for measured outputs and for labels alike."""

from collections.abc import Sequence
from typing import NamedTuple

from ..records import Records
from ..solvers.population import Model
from ..terms import Equation
from ..terms.state import States
from .request import Request


class Search(NamedTuple):
    """One setting on some records, such as a fold's."""

    records: Records
    requests: Sequence[Request]  # for each output


class Outcome(NamedTuple):
    """The winner and the best model of each other size."""

    models: list[Model]  # the winner first
    histories: list[tuple[float, ...]]  # for each output, the best fitness after each step
    refined: tuple[bool, ...] = ()  # for each of the winner's equations
    horizon: int | None = None  # how far ahead it can be judged, if not by a free run
    drifts: bool = False  # that is because the plant integrates or is unstable
    plausible: bool = False  # the best predictor's residual looks like noise
    # If the winner passes for the plant's own equation: the log of the variance that it leaves.
    log_noise: float | None = None
    n_candidates: int = 0  # for the first output
    states: States = ()  # that the models may read
    grown: bool = False  # their equations were searched too

    def of_size(self, size: int | None) -> Model:
        """The model nearest to ``size`` terms, from below if possible; for None, the winner."""
        if size is None:
            return self.models[0]
        sizes = [sum(map(len, model)) for model in self.models]
        return self.models[sizes.index(min(sizes, key=lambda n: (n > size, abs(n - size))))]


def at_each_size(rankings: Sequence[Sequence[Equation]]) -> list[Model]:
    """The model of each output's best equation, then one for each size, nearest from below."""
    sizes = sorted({len(equation) for ranking in rankings for equation in ranking} - {0})
    return [tuple(ranking[0] for ranking in rankings)] + [
        tuple(min(ranking, key=lambda e: (len(e) > n, abs(len(e) - n))) for ranking in rankings)
        for n in sizes
    ]
