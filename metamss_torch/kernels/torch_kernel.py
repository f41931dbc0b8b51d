"""The reference back end: plain PyTorch on any device, a few operator calls a sample."""

import torch
from torch import Tensor

from .contract import Course, Population, Run, blank_run, completed


def simulate(population: Population, course: Course, ceiling: Tensor, trace: bool) -> Run:
    """Simulate a population, as `contract.Kernel` describes."""
    coef, signal, lag, limits, starts = completed(population)
    agents, outputs, _ = coef.shape
    run = blank_run(population, course, trace)
    depth = course.depth
    # Time runs along the rows, so that a sample's recent past is one contiguous window.
    data = torch.cat([course.signals, torch.ones_like(course.signals[:1])]).T
    width = data.shape[1]
    place = ((depth - lag) * width + signal % width).flatten(1)
    alive = torch.ones(agents, dtype=torch.bool, device=coef.device)
    for segment, (start, stop) in enumerate(course.segments.tolist()):
        lead = data.new_zeros(max(depth - start, 0), width)
        own = torch.cat([lead, data[max(start - depth, 0) : stop]]).repeat(agents, 1, 1)
        if given := min(starts.shape[3], depth):
            own[:, depth - given : depth, :outputs] = starts[:, segment, :, :given].flip(2).mT
        for step in range(stop - start):
            window = own[:, step : step + depth + 1].flatten(1)
            terms = window.gather(1, place).view(signal.shape).prod(-1)
            own[:, step + depth, :outputs] = (coef * terms).sum(-1).clamp(*limits.unbind(2))
        result = own[:, depth:, :outputs]
        sound = (result.abs() <= course.bound).all(-1).cummin(1).values & alive[:, None]
        alive = sound[:, -1]
        run.sse.add_((result - data[start:stop, :outputs]).square().sum(1))
        if trace:
            run.trace[:, :, start:stop] = result.masked_fill(~sound[..., None], torch.nan).mT
    run.sse.masked_fill_(~(alive & (run.sse.sum(1) <= ceiling))[:, None], torch.inf)
    return run
