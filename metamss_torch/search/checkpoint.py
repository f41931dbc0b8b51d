"""The checkpoint file, format version 3. ``docs/files.md`` describes it.

Each setting in each fold is a fixed sequence of searches. Resuming replays the fit from its start,
and each search takes up its restarts' saved states instead of new ones. Earlier versions came from
other sequences of enhanced searches, so only their best structures are carried into this one.
"""

from __future__ import annotations

import base64
import copy
import hashlib
import json
import math
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..alerts import warn
from ..files import FileFormat, PathLike, decoding, require_writable
from ..solvers.ragged import joined
from ..solvers.structures import compact

FORMAT = FileFormat("checkpoint", 3, most_bytes=2**30)
_INTERVAL = 1.0  # seconds between writes, at least

Key = tuple[int, ...]  # of a swarm or a polish: its setting, its fold, and its number there
Entry = tuple[str, list[dict[str, Any]]]  # its kind, and the state of each restart

_TYPES = {torch.float64: "<f8", torch.int64: "<i8", torch.bool: "|b1"}


def packed(tensor: Tensor) -> dict[str, Any]:
    """A tensor as its shape and its bytes in base64."""
    data = tensor.cpu().numpy().astype(_TYPES[tensor.dtype]).tobytes()
    return {"shape": list(tensor.shape), "data": base64.b64encode(data).decode()}


def unpacked(content: dict[str, Any], dtype: torch.dtype) -> Tensor:
    """The tensor that was `packed`."""
    flat = np.frombuffer(base64.b64decode(content["data"]), _TYPES[dtype])
    return torch.from_numpy(flat.reshape(content["shape"]).copy())


def _digest(content: dict[str, Any], version: int) -> str:
    parts = [content[name] for name in ("seed", "searches", "carried")[: version + 1]]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _best_structures(searches: Iterable[Entry], carried: dict[int, Tensor]) -> dict[int, Tensor]:
    """Every search's archive and what was carried before, by the number of candidates."""
    groups = {n: [structures] for n, structures in carried.items()}
    for kind, restarts in searches:
        for state in restarts:
            scored = unpacked(state["scores"], torch.float64).isfinite()
            structures = unpacked(state["structures"], torch.int64)[scored]
            groups.setdefault(int(kind.split()[2]), []).append(structures)
    return {n: compact(joined(group, n), n).unique(dim=0) for n, group in groups.items()}


class Checkpoint:
    """The states of every search that a fit has begun, and the file that they are kept in."""

    def __init__(
        self, path: PathLike, identity: dict[str, Any], seed: int, default_agents: bool
    ) -> None:
        """Open the file if it is of this same fit, whose seed it then supplies; or start one."""
        self.path, self.identity, self.seed = path, json.loads(json.dumps(identity)), seed
        self._searches: dict[Key, Entry] = {}
        self._latest: Callable[[], dict[Key, Entry]] = dict  # which is encoded only when needed
        self.carried: dict[int, Tensor] = {}  # structures to start from, by number of candidates
        self._due, self._changed, self.advanced = 0.0, False, False
        if Path(path).expanduser().exists():
            self._read(default_agents)
        else:
            require_writable(path)  # now, not hours in
        self.unvisited = set(self._searches)  # the saved searches that the replay has yet to reach

    def _read(self, default_agents: bool) -> None:
        content = FORMAT.read(self.path)
        with decoding(self.path):
            saved = dict(content["identity"])
            if content["sha256"] != _digest(content, content["version"]):
                raise ValueError("its checksum does not match.")
            version = content["version"]
            for number, search in enumerate(content["searches"]):
                place = tuple(search["place"]) if version > 2 else (0, 0, number)
                self._searches[place] = search["kind"], search["restarts"]
            if version > 1:
                pairs = content["carried"].items()
                self.carried = {int(n): unpacked(array, torch.int64) for n, array in pairs}
            if migrating := version < FORMAT.version and saved["algorithm"] != "published":
                self.carried = _best_structures(self._searches.values(), self.carried)
                self._searches = {}
            if migrating and version == 1:  # that release did not look for outliers
                saved |= {k: v for k, v in self.identity.items() if k == "outliers"}
        # Files used to name their kind of device, and a GPU's default swarm followed its size.
        if "device" in saved:
            taken = ["device"] + ["n_agents"] * (default_agents and saved["device"] != "cpu")
            self.identity |= {name: saved.get(name) for name in taken}
        differences = [
            f"the {name} differ"
            if name == "data"
            else f"{name} was {saved.get(name)!r}, not {now!r}"
            for name in saved | self.identity
            if saved.get(name) != (now := self.identity.get(name))
        ]
        if differences:
            raise ValueError(
                f"{self.path} is the checkpoint of another search: {'; '.join(differences)}. "
                "Repeat that call, or give this one another path."
            )
        self.seed = content["seed"]
        if migrating:
            count = sum(map(len, self.carried.values()))
            warn(
                f"{self.path} is a version {version} checkpoint, from a release that searched "
                f"differently. Its {count} best structures are carried into a new search, wherever "
                "that has the same candidates. The new search is saved there."
            )

    def entries(self) -> dict[Key, Entry]:
        """The latest state of every swarm and polish that has begun."""
        self._searches, self._latest = self._searches | self._latest(), dict
        return self._searches

    def part(self, searches: Collection[Key]) -> Checkpoint:
        """A copy for a worker, with some pairs of a setting and a fold. It writes no file."""
        entries, part = self.entries(), copy.copy(self)
        part._searches = {key: entry for key, entry in entries.items() if key[:2] in searches}
        part.unvisited, part._due = {*self.unvisited}, math.inf
        return part

    def merge(self, part: Checkpoint, searches: Collection[Key]) -> None:
        """Take over what a worker has done in its `part`."""
        others = {key: entry for key, entry in self.entries().items() if key[:2] not in searches}
        self._searches = others | part.entries()
        self.unvisited &= part.unvisited
        self._changed, self.advanced = (
            self._changed or part._changed,
            self.advanced or part.advanced,
        )

    def restored(self, place: Key, kind: str) -> list[dict[str, Any]] | None:
        """The saved states of the search at this place, if it is of this kind."""
        self.unvisited.discard(place)
        saved, states = self.entries().get(place, (kind, None))
        if saved == kind:
            return states
        # Another device's rounding has led elsewhere, so the later searches are not this fit's.
        later = {key for key in self._searches if key[:2] == place[:2] and key >= place}
        self._searches = {key: entry for key, entry in self._searches.items() if key not in later}
        self.unvisited -= later
        return None

    def record(self, entries: Callable[[], dict[Key, Entry]]) -> None:
        """Note the progress of the searches that are running, and write the file if that is due."""
        self._latest = entries
        self._changed = self.advanced = True
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write the file now, unless it is up to date."""
        if not self._changed:
            return
        began = time.monotonic()
        searches = [
            {"place": place, "kind": kind, "restarts": states}
            for place, (kind, states) in self.entries().items()
        ]
        carried = {str(n): packed(structures) for n, structures in self.carried.items()}
        content = {"identity": self.identity, "seed": self.seed, "searches": searches}
        content["carried"] = carried
        try:
            FORMAT.write(self.path, content | {"sha256": _digest(content, FORMAT.version)})
        except (OSError, ValueError) as error:  # a full disk must not also cost the search
            warn(f"The checkpoint could not be updated, and the search goes on: {error}")
        # A large file is written less often, so that writing stays a small share of the time.
        now = time.monotonic()
        self._due, self._changed = now + max(_INTERVAL, 10 * (now - began)), False
