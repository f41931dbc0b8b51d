"""The linear recurrence of sensitivities, solved for many chunks of time at once.

Each chunk is run from a past of zeros, together with its response to each number in that past.
A scan then carries the true past from chunk to chunk, and a matrix product adds its effect.

A thread has one column of one chunk. Programs share only data that nobody writes, and a barrier
stands between the store of a row and any load of it.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import compiled_once, launch
from .partials import LINKS_AT_ONCE

TILE = {"COLUMNS": 32, "LINKS": LINKS_AT_ONCE, "num_warps": 1}


@compiled_once
def recurrence_kernel(
    table: tl.tensor,
    slopes: tl.tensor,
    links: tl.tensor,
    chunks: tl.tensor,
    outputs: tl.tensor,
    past: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    n_links: tl.tensor,
    COLUMNS: tl.constexpr,
    LINKS: tl.constexpr,
) -> None:
    strips = tl.cdiv(width, COLUMNS)
    chunk = (tl.program_id(0) // strips).to(tl.int64)
    column = tl.program_id(0) % strips * COLUMNS + tl.arange(0, COLUMNS)
    real, first = column < width, table + (chunk * (past + rows) + past) * width + column
    its_links, stride = links + chunk // chunks * outputs * n_links, width.to(tl.int64)
    for row in range(rows):
        output = row % outputs
        total, step = tl.load(first + row * stride, real, 0.0), first + (row - output) * stride
        slope, back = slopes + (chunk * rows + row) * n_links, its_links + output * n_links
        for block in range(0, n_links, LINKS):
            for link in tl.static_range(LINKS):  # unrolled, so that the loads overlap
                earlier = tl.load(step - tl.load(back + block + link) * stride, real, 0.0)
                total += tl.load(slope + block + link) * earlier
        tl.store(first + row * stride, total, real)
        tl.debug_barrier()


def _carried(ends: Tensor, responses: Tensor, entry: Tensor) -> Tensor:
    """The true past after each chunk, shape (agents, segments, chunks, past, columns).

    ``ends`` is that from a past of zeros. ``responses``, (..., past, past), takes a chunk's own
    past to its end. Each round doubles the chunks that an end accounts for.
    """
    ends[:, :, 0] += responses[:, :, 0] @ entry
    for reach in (1 << turn for turn in range((ends.shape[2] - 1).bit_length())):
        later = responses[:, :, reach:]
        ends[:, :, reach:] += later @ ends[:, :, :-reach]
        responses = torch.cat([responses[:, :, :reach], later @ responses[:, :, :-reach]], 2)
    return ends


def solved(forcing: Tensor, slopes: Tensor, links: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's sensitivities, (agents, segments, chunks, rows, columns), and the last ``past``.

    A row is its ``forcing`` plus its ``slopes``, (..., rows, links), times the rows that its
    output's ``links`` point to. ``entry``, (agents, segments, past, columns), comes before the
    first chunk. Only the first columns are forced.
    """
    (*lanes, rows, forced), (past, columns) = forcing.shape, entry.shape[2:]
    table = forcing.new_zeros(*lanes, past + rows, forced + past)
    table[..., past:, :forced] = forcing
    table[..., :past, forced:].diagonal(dim1=3, dim2=4).fill_(1)
    programs = table[..., 0, 0].numel() * triton.cdiv(forced + past, TILE["COLUMNS"])
    sizes = lanes[1] * lanes[2], links.shape[1], past, rows, forced + past, links.shape[2]
    launch(recurrence_kernel, programs, table, slopes, links, *sizes, **TILE)
    ends = torch.nn.functional.pad(table[..., -past:, :forced], (0, columns - forced))
    ends = _carried(ends.clone(), table[..., -past:, forced:], entry)
    result = table[..., past:, forced:] @ torch.cat([entry[:, :, None], ends[:, :, :-1]], 2)
    result[..., :forced] += table[..., past:, :forced]
    return result, ends[:, :, -1]
