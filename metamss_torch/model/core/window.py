"""The flat window of values that a stream and a module read at each sample."""

import numpy as np

from ...terms import Dictionary


def factor_places(table: Dictionary) -> np.ndarray:
    """Where each factor lies in the flat window of lagged values, shape (terms, degree).

    The window lists every signal at lag 0, then at lag 1, and so on. After them come any
    functions' values, and a one that pads the products. Those are counted from the end.
    """
    places = table.variables @ [1, len(table.names)]
    places[table.n_plain :] = np.arange(-1 - len(table.functions), -1)
    return places[table.factors]
