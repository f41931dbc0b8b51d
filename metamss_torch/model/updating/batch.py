"""Bringing a model or an ensemble up to date with newer records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...fitting.breaches import CLEARLY, breaches, unmet_message
from ...fitting.compliance import complying, with_copies
from ...fitting.free_run import readable_segments
from ...fitting.recursive import (
    Memory,
    faded,
    memory_of,
    update_by_least_squares,
    update_by_simulation,
)
from ...records import Records
from ...records.limits import ranges_of
from ..core.definition import Definition
from ..reports.statistics import free_run_rmse
from ..running.domains import check_domains
from ..running.gaps import Tail
from ..running.hidden import tail_with_hidden, with_states_continued
from ..running.past import with_residuals
from ..running.training import as_trained, with_room_to_rest

_NOISE_ROUNDS = 3  # of extended least squares


class TrainingHistory(NamedTuple):
    """A single model's summary of its training data, if it has one, and how it was fitted."""

    memory: Memory | None
    refined: bool


class NothingToFit(ValueError):
    """The new records have no row that the model can be fitted on."""


def read_forgetting(forgetting: Any) -> float:
    """Check ``forgetting``, the share of its weight that a sample keeps with each later one."""
    if isinstance(forgetting, bool) or not (
        isinstance(forgetting, Real) and 0 < float(forgetting) <= 1
    ):
        raise ValueError(
            f"forgetting must be above 0 and at most 1, such as 0.99 to remember 100 samples; "
            f"got {forgetting!r}."
        )
    return float(forgetting)


def trained_memory(model: Definition, records: Records, refined: bool) -> Memory:
    """Summarise what a single model's training records say of its coefficients, for updates."""
    if records.weight is not None:
        records = replace(records, weight=records.weight / records.weight.mean())
    seen = _with_noise(model, as_trained(model, records.with_noise(model.noise)))
    return memory_of(model.equations, seen, model.limits, refined or seen.estimated)


def updated(
    model: Definition,
    pasts: Sequence[TrainingHistory],
    records: Records,
    tail: Tail | None,
    forgetting: float,
) -> tuple[Definition, list[Memory], Tail, str]:
    """Update a model from newer records, which follow the ``tail`` if there is one.

    Returns the new model, each member's memory, the new tail, and a warning's text. That is empty
    unless the records contradict what is known of the plant.
    """
    known, count = len(model.outputs + model.inputs), records.signals.shape[1]
    records, states = with_tail_prepended(model, records, tail)
    ages = np.arange(records.signals.shape[1])[::-1]
    records = replace(
        records, weight=(forgetting**ages).clip(min=1e-200) if forgetting < 1 else None
    )
    members, memories, first, broken = [], [], 0, dict[str, str]()
    for member, past in zip(model.members or (model,), pasts, strict=True):
        member = _widened(member, records, forgetting)
        seen = as_trained(member, records.knowing(member.knowledge))
        if states is not None:
            last = first + len(member.states)
            seen.signals[known : known + len(member.states)], first = states[first:last], last
        fit = past, member.limits.on_inputs(seen), forgetting**count
        after, memory = _refitted(member, *fit)
        broken |= _contradicted(member, after, *fit)
        if after.baseline and (level := tail_with_hidden(after, records).level) is not None:
            after = replace(after, baseline=after.baseline._replace(resting=tuple(level.tolist())))
        members.append(replace(after, samples=member.samples + count))
        memories.append(memory)
    after = Definition.joined(members, model.weights) if model.members else members[0]
    conflict = (
        f"The new data contradict {' and '.join(broken)}: without that knowledge the model would "
        f"have {' and '.join(broken.values())}, and fit them far better. It keeps to what you gave."
    )
    return after, memories, tail_with_states(after, records, states), conflict * bool(broken)


def _contradicted(
    before: Definition, after: Definition, past: TrainingHistory, seen: Records, share: float
) -> dict[str, str]:
    """The knowledge that an update without any would break, if that fits clearly better."""
    if before.knowledge is None:
        return {}
    free = _refitted(before, past, seen.knowing(None), share)[0]
    errors = free_run_rmse(after.driven, seen), free_run_rmse(free.driven, seen)
    worse = (errors[0] > CLEARLY * errors[1]).any()
    return breaches(free.equations, seen, free.states, clearly=True) if worse else {}


def with_tail_prepended(
    model: Definition, records: Records, tail: Tail | None
) -> tuple[Records, Any]:
    """One record with a tail's samples put before it, and the states run on from that tail.

    Without a tail, it returns the records as they are, and None.
    """
    if tail is None:
        return records, None
    both = np.hstack([tail.signals, with_states_continued(model, records, tail).signals])
    return _after(tail, records), both[
        len(model.outputs + model.inputs) : len(model.driven.names) - len(model.noise)
    ]


def tail_with_states(model: Definition, records: Records, states: np.ndarray | None) -> Tail:
    """The records' last samples, with any known ``states`` put in, given as (states, samples)."""
    end, known = tail_with_hidden(model, records), len(model.outputs + model.inputs)
    if states is not None:
        end.signals[known : known + len(states)] = states[:, states.shape[1] - model.max_lag :]
    return end


def _after(tail: Tail, records: Records) -> Records:
    """The records with the tail's samples before them. Outputs that were not measured are NaN."""
    outputs, known = len(records.outputs), len(records.outputs + records.inputs)
    past, depth = (
        np.pad(tail.signals[:known], ((0, len(records.noise)), (0, 0))),
        tail.signals.shape[1],
    )
    past[:outputs] += 0 if tail.level is None else tail.level[:, None]
    past[:outputs, max(depth - tail.unmeasured, 0) :] = np.nan
    bridged = None if records.bridged is None else np.pad(records.bridged, ((0, 0), (depth, 0)))
    signals = np.hstack([past, records.signals])
    return replace(records, signals=signals, lengths=records.lengths + depth, bridged=bridged)


def _widened(model: Definition, records: Records, forgetting: float) -> Definition:
    """The model with its ranges and automatic limits widened to hold the new data too.

    With forgetting, known steady points are dropped, since a plant that changes leaves them.
    """
    seen, knowledge = ranges_of(records), model.knowledge
    ranges = {
        name: (min(low, new[0]), max(high, new[1]))
        for name, (low, high) in model.input_ranges.items()
        for new in [seen.get(name, (low, high))]
    }
    if knowledge:
        inputs = {name: ranges.get(name, pair) for name, pair in knowledge.ranges.items()}
        knowledge = replace(
            knowledge, ranges=inputs, steady=knowledge.steady if forgetting == 1 else {}
        )
    limits = model.limits
    if limits.automatic:
        values = dict(zip(records.names, records.signals, strict=True))
        values |= {s.name: values[s.input] for s in model.states if not s.grown}
        # Beside a baseline, the outputs' own values say nothing of their equations' range.
        limits = limits.widened(
            {n: v for n, v in values.items() if not (model.baseline and n in model.outputs)}
        )
    return replace(model, input_ranges=ranges, knowledge=knowledge, limits=limits)


def _with_noise(model: Definition, seen: Records) -> Records:
    seen = with_residuals(model.driven, seen)
    return seen.with_noise(
        model.noise, np.nan_to_num(seen.signals[len(seen.names) - len(model.noise) :])
    )


def _refitted(
    model: Definition, past: TrainingHistory, seen: Records, share: float
) -> tuple[Definition, Memory]:
    """Refit one model and its memory to records with its states added and its levels removed."""
    if not len(readable_segments(model.equations, seen)):
        raise NothingToFit(
            f"update needs more than {model.max_lag} samples in a row without NaN, unless their "
            "dates follow the last data. To learn sample by sample, give a stream forgetting."
        )
    check_domains(seen, model.terms)
    seen, old = _with_noise(model, seen), past.memory
    refine = old.refined if old else past.refined or seen.estimated
    new = memory_of(model.equations, seen, model.limits, refine, old and old.weights)
    if old is None:  # an older file's data are taken to have been like these
        old = new._replace(
            root=new.root * np.sqrt(model.samples / new.samples), samples=model.samples
        )
    kept, equations = faded(old, new, share), model.equations
    if not model.terms:
        return model, kept.merged(new)
    if refine:
        equations = update_by_simulation(
            equations, with_copies(seen, model.states), model.limits, kept
        )
    for _ in range(0 if refine else _NOISE_ROUNDS if model.noise else 1):
        seen = _with_noise(model.with_equations(equations), seen)
        equations = update_by_least_squares(model.equations, seen, kept)
    memory = kept.merged(memory_of(equations, seen, model.limits, refine, old.weights))
    if (held := complying(equations, seen, model.states, True, memory.root)) is None:
        raise ValueError(unmet_message(equations, seen, model.states))
    return with_room_to_rest(model.with_equations(held), seen, model.states), memory
