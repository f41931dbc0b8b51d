"""What a search over several settings reports, beside its winner."""

from typing import NamedTuple

from ..engine.population import Model

# An ensemble has each fold's models from so many settings.
FOLD_SETTINGS = 3


class Comparison(NamedTuple):
    """The settings' errors and the ensemble's members. A setting is given by its index."""

    errors: dict[int, tuple[int, float]]  # the size and held-out error of each one's best, in order
    chosen: int | None  # the winner's; None if its equations may come from several
    by_fold: list[Model]  # what each fold chose, from the leading setting
    # The ensemble's other members: for each held-out span of samples, and from all the rows.
    folds: list[tuple[tuple[int, int], list[Model]]]
    runners_up: list[Model]
