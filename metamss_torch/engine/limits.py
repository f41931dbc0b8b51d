"""Which models get automatic limits."""

from collections.abc import Sequence
from dataclasses import replace

from ..records import Records
from ..records.limits import Limits
from ..terms import Equation


def limits_of(model: Sequence[Equation], records: Records, offered: Limits) -> Limits:
    """The limits that a model takes: all of a user's, and automatic ones where they are needed.

    Only nonlinear feedback can run away in a stable-looking model, and a linear one may follow a
    trend. So automatic limits go to such a model's outputs, and the inputs in its products.
    """
    if not offered.automatic:
        return offered
    terms = [term for equation in model for term in equation.without(records.noise).terms]
    multiplied = {name for term in terms if term.degree > 1 for name, _ in term.factors}
    if multiplied.isdisjoint(records.outputs):
        return Limits()
    held = multiplied.union(records.outputs)
    return replace(offered, ranges={n: own for n, own in offered.ranges.items() if n in held})
