"""Selecting one output's equation from its candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..alerts import warn
from ..engine.free_run import free_run, own_segments
from ..engine.structures import compact, stack
from ..records import Records
from ..search.candidates import Candidates
from ..search.method import Refine
from ..search.objective import forced_only
from ..search.runner import Found, Runner, nothing_found
from .judge import Entry, Judge
from .objectives import FreeRunObjective, OneStepObjective, PaperObjective
from .reshape import Reshaper
from .simulator import MOST_ROWS, Simulator
from .trust import hurdle

_SHORT = 8000  # rows; so few leave time to refine from the one-step winner too
_SMALL = 12  # terms; so few are cheap to search for twice, and to refine from two optima
_CLOSE = 0.05  # in log RMS error


@dataclass(frozen=True)
class Selection:
    """Equations for one output, best first."""

    entries: list[Entry]
    by_one_step: bool
    history: tuple[float, ...]

    @property
    def best(self) -> Entry:
        """The winner."""
        return self.entries[0]


def fitted_entries(candidates: Candidates, structures: Tensor) -> list[Entry]:
    """Fit structures by QR, in their order."""
    costs = candidates.space.cost[structures].sum(1).tolist()
    return list(map(Entry, candidates.fitted(candidates.terms(structures)), costs))


def select_as_published(candidates: Candidates, runner: Runner, p_value: float) -> Selection:
    """The paper's search."""
    objective = PaperObjective(candidates, Simulator.of(candidates), p_value)
    found = runner.swarm(objective, nothing_found(objective))
    ranked = found.archive.ranked(candidates.space.n)
    if len(ranked) == 0:
        warn("Every model that the published search tried was empty or diverged in a free run.")
        ranked = forced_only(candidates.space)
    return Selection(fitted_entries(candidates, ranked), False, found.history)


class Selector:
    """The enhanced search: by one-step error where that can be trusted, else by free run."""

    def __init__(self, candidates: Candidates, runner: Runner) -> None:
        self.runner, self.n = runner, candidates.space.n
        self.hurdle = np.inf  # the free-run error above which the one-step winner stands
        self.simulator = Simulator.of(candidates, MOST_ROWS)
        plain = OneStepObjective(candidates, self.simulator, candidates.gram.rows)
        self.seeds = plain.seeds()
        first = plain.archive(self.seeds)
        self.candidates = candidates.favouring(first.leader)
        self.one_step = replace(plain, candidates=self.candidates)
        self.found = runner.polish(self.one_step, Found(self.one_step.archive(first.structures)))

    def select(self, refine: Refine) -> Selection:
        """Search under whichever error suits the data."""
        return self.by_one_step() or self.by_free_run(refine)

    def leader(self) -> Entry:
        """The best equation so far by one-step error."""
        return fitted_entries(self.candidates, self.found.archive.ranked(self.n, 1))[0]

    def by_one_step(self) -> Selection | None:
        """The one-step selection, or ``None`` if it cannot be trusted."""
        if not self._trusted():
            return None
        before, self.found = self.found, self.runner.swarm(self.one_step, self.found)
        return self._one_step_selection() if self._same_leader(before) or self._trusted() else None

    def by_free_run(self, refine: Refine) -> Selection:
        """The free-run selection, unless what it finds restores trust in one-step error."""
        candidates = self.candidates
        judge = Judge.of(candidates.records, candidates.segments)
        found, rivals, evidence = self._free_run_search(judge)

        before = self.found
        archive = before.archive.merged(self.one_step.archive(found.archive.structures), self.n)
        self.found = self.runner.polish(self.one_step, before._replace(archive=archive))
        entries = fitted_entries(candidates, found.archive.ranked(self.n))
        if not entries or (not self._same_leader(before) and self._trusted()):
            return self._one_step_selection()

        entries = ranked_by_free_run(entries, judge, evidence)
        if refine is not False and not self.runner.stop():
            starts = [entries[0], *rivals]
            starts += [self.leader()] if candidates.gram.rows <= _SHORT else []
            entries = self._with_refined(entries, starts, judge, refine)
        entries = _startable(entries, candidates.records)
        if judge.error.errors([(entries[0].equation,)])[0] > self.hurdle:
            return self._one_step_selection()
        return Selection(entries, False, found.history)

    def _free_run_search(self, judge: Judge) -> tuple[Found, list[Entry], float]:
        """What the search found, other starts for refinement, and the evidence it scored with."""
        candidates, runner = self.candidates, self.runner
        seeds = compact(stack([self.seeds, self.found.archive.structures], self.n), self.n)
        errors = self.simulator.error(candidates, seeds)
        start = compact(seeds[errors.argmin(0, keepdim=True)], self.n)
        objective = self._free_run_objective(start, judge)
        archive = objective.archive(stack([seeds, objective.thinned(start)], self.n))
        seeded = runner.polish(objective, Found(archive))
        # A better model leaves a whiter residual, which holds more evidence for further terms.
        keener = self._free_run_objective(seeded.archive.leader, judge)
        if keener.evidence > 1.5 * objective.evidence:
            objective = keener
            seeded = runner.polish(keener, Found(keener.archive(seeded.archive.structures)))
        evidence = objective.evidence
        size = int(seeded.archive.scores.argmin())
        if size > max(_SMALL, min(self.n // 20, 2 * _SMALL)):
            return runner.swarm(objective, seeded), [], evidence
        # A polished leader holds the swarm in its own basin. Sparse models it can build unaided.
        unaided = runner.swarm(objective, nothing_found(objective))
        if size > _SMALL:
            return seeded.merged(unaided, self.n), [], evidence
        unaided = unaided.merged(runner.swarm(objective, nothing_found(objective)), self.n)
        leaders = stack([seeded.archive.leader, unaided.archive.leader], self.n)
        return seeded.merged(unaided, self.n), fitted_entries(candidates, leaders), evidence

    def _free_run_objective(self, structure: Tensor, judge: Judge) -> FreeRunObjective:
        """The objective with the evidence that this structure's residual holds."""
        (entry,) = fitted_entries(self.candidates, structure)
        (evidence,) = judge.evidence((entry.equation,))
        return FreeRunObjective(self.candidates, self.simulator, float(evidence))

    def _with_refined(
        self, entries: list[Entry], starts: list[Entry], judge: Judge, refine: Refine
    ) -> list[Entry]:
        """The entries, ranked among what refining and reshaping each start gives."""
        self.runner.progress.stage = "refining"
        reshaper = Reshaper.of(self.candidates, self.runner.pause)
        distinct = {start.equation.terms: start.equation for start in starts}
        refined = [
            Entry(equation.sorted(), reshaper.cost(equation), True)
            for start in distinct.values()
            for equation in reshaper.improved(start)
        ]
        self.runner.progress.stage = "searching"
        (evidence,) = judge.evidence((refined[0].equation,))
        entries = ranked_by_free_run([*entries, *refined], judge, evidence)
        return sorted(entries, key=lambda entry: not entry.refined) if refine is True else entries

    def _trusted(self) -> bool:
        candidates, records = self.candidates, self.candidates.records
        # With no input to follow, a free run says nothing about a model.
        if not candidates.dictionary.reads(records.inputs).any():
            return True
        best = float(self.simulator.error(candidates, self.found.archive.ranked(self.n)).min())
        self.hurdle = hurdle(self.leader().equation, records, candidates.segments, best)
        return self.hurdle == 0

    def _same_leader(self, before: Found) -> bool:
        return torch.equal(before.archive.ranked(self.n, 1), self.found.archive.ranked(self.n, 1))

    def _one_step_selection(self) -> Selection:
        ranked, scores = self.found.archive.ranked(self.n), self.found.archive.scores.sort().values
        # Among nearly equal structures, one that does not diverge is the more useful.
        close = scores[: len(ranked)] < scores[0] + _CLOSE
        useful = close & self.simulator.error(self.candidates, ranked).isfinite()
        ranked = ranked[(~useful).byte().argsort(stable=True)]
        return Selection(fitted_entries(self.candidates, ranked), True, self.found.history)


def _startable(entries: list[Entry], records: Records) -> list[Entry]:
    """Pass over winners that diverge from their own first samples, where users will start them."""
    for first, entry in enumerate(entries):
        model = (entry.equation,)
        if np.isfinite(free_run([model], records, own_segments(model, records))[0]).all():
            return entries[first:]
    return entries


def ranked_by_free_run(entries: Sequence[Entry], judge: Judge, evidence: float) -> list[Entry]:
    """Order entries by free-run score."""
    scores = judge.choice_scores([(entry,) for entry in entries], np.array([evidence]))
    return [entries[i] for i in np.argsort(scores, kind="stable")]
