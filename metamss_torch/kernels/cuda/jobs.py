"""Jobs of any sizes, each with its own data, laid out for one launch.

All their numbers lie end to end in two flat arrays, of reals and of whole numbers. The second
begins with the place of each program's job. A job is a row there: its first program, and then its
fields, in which an array stands as its place.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor


class Job(NamedTuple):
    """The arguments of one kernel call."""

    each: tuple[Tensor, ...]  # with a row for each agent; none if it cannot be divided
    shared: Any


def in_launches(
    launch: Callable[[list[Job]], list[tuple[Tensor, ...]]],
    jobs: list[Job],
    fit: Callable[[list[Job]], bool],
) -> list[tuple[Tensor, ...]]:
    """Return each job's results, halving the jobs, then one job's agents, until they ``fit``."""
    count = len(jobs) if len(jobs) > 1 or not jobs[0].each else len(jobs[0].each[0])
    if count == 1 or fit(jobs):
        return launch(jobs)
    halves = slice(count // 2), slice(count // 2, None)
    if len(jobs) > 1:
        return [result for half in halves for result in in_launches(launch, jobs[half], fit)]
    parts = (Job(tuple(part[half] for part in jobs[0].each), jobs[0].shared) for half in halves)
    results = (in_launches(launch, [part], fit)[0] for part in parts)
    return [tuple(map(torch.cat, zip(*results, strict=True)))]


def packed(
    fields: Sequence[Sequence[Tensor | np.ndarray | int]], programs: list[int], device: torch.device
) -> tuple[Tensor, Tensor]:
    """Pack each job's fields and count of programs into flat arrays of reals and whole numbers."""
    table = np.zeros((len(fields), len(fields[0]) + 1), np.int64)
    table[:, 0] = starts_of(programs)
    rows = np.repeat(sum(programs) + table.shape[1] * np.arange(len(table)), programs)
    on_host = [rows, table.reshape(-1)]
    first = len(rows) + table.size
    after = first + sum(f.size for job in fields for f in job if isinstance(f, np.ndarray))
    flat: dict[bool, list[Tensor]] = {True: [], False: []}
    ends = {True: 0, False: after}
    for row, job in zip(table, fields, strict=True):
        for i, field in enumerate(job, 1):
            if isinstance(field, Tensor):
                real = field.is_floating_point()
                row[i], ends[real] = ends[real], ends[real] + field.numel()
                flat[real].append(field.flatten())
            elif isinstance(field, np.ndarray):
                row[i], first = first, first + field.size
                on_host.append(field.reshape(-1))
            else:
                row[i] = field
    header = torch.as_tensor(np.concatenate(on_host), device=flat[True][0].device)
    return torch.cat(flat[True]).to(device), torch.cat([header, *flat[False]]).to(device)


def starts_of(sizes: Sequence[int] | np.ndarray) -> list[int]:
    """Where parts of these sizes begin, if they lie end to end."""
    return (np.cumsum(sizes) - sizes).tolist()


@triton.jit
def program_job(wholes: tl.tensor):  # type: ignore[no-untyped-def]
    """The address of this program's job's fields, and the program's number within that job."""
    row = wholes + tl.load(wholes + tl.program_id(0))
    return row + 1, tl.program_id(0) - tl.load(row)


@triton.jit
def three_arrays(flat: tl.tensor, fields: tl.tensor):  # type: ignore[no-untyped-def]
    """The addresses in ``flat`` of the arrays that three consecutive fields of a job point to."""
    return flat + tl.load(fields), flat + tl.load(fields + 1), flat + tl.load(fields + 2)


@triton.jit
def three_sizes(fields: tl.tensor):  # type: ignore[no-untyped-def]
    """Load three consecutive fields of a job as int32 sizes."""
    first, second = tl.load(fields).to(tl.int32), tl.load(fields + 1).to(tl.int32)
    return first, second, tl.load(fields + 2).to(tl.int32)
