"""Sensitivities of free runs, by differentiating each step of the recurrence."""

import torch
from torch import Tensor

from ..condensing import condensed, free_terms
from ..contract import NormalEquations, Population, RunData, Unknowns, with_defaults
from .free_run import at_samples, factors, laid_out, side_by_side


def normal_equations(
    population: Population, run_data: RunData, trace: Tensor, unknowns: Unknowns
) -> NormalEquations:
    """Linearise a population's runs, as `contract.BackEnd` describes."""
    coef, signal, lag, limits, starts, held_out, functions, search = with_defaults(population)
    (agents, outputs, terms, degree), device = signal.shape, coef.device
    (samples, inside), agent = side_by_side(run_data, search), torch.arange(agents, device=device)
    depth, columns = run_data.depth, unknowns.columns
    history = laid_out(starts, run_data, search, samples)
    history[:, :, depth:, :outputs] = at_samples(trace, agent, samples[..., depth:])
    given = 0 if unknowns.on_start is None else starts.shape[3]
    # (agents, segments, time, outputs, columns): the coefficients, the residual, the starts
    rows = coef.new_zeros(*history.shape[:3], outputs, columns + 1 + outputs * given)
    units = torch.eye(outputs * given, device=device).view(outputs, given, outputs * given)
    rows[:, :, depth - given : depth, :, columns + 1 :] = units.transpose(0, 1).flip(0)
    number = torch.arange(outputs * terms, device=device).view(outputs, terms, 1)
    chosen = (number == free_terms(unknowns)[:, None, None]).double()
    fed = (signal >= 0) & (signal < outputs)
    alone, (low, high) = torch.eye(degree, device=device).bool(), limits[:, None].unbind(3)
    for now in range(depth, samples.shape[2]):
        values, slopes = factors(history, signal, lag, functions, now)
        slopes = slopes.where(fed[:, None], 0.0)
        others = torch.where(alone, 1.0, values[..., None, :]).prod(-1) * slopes
        earlier = rows[agent.view(-1, 1, 1, 1), :, now - lag, signal * fed]
        if functions.numel():
            difference = functions[..., 3]
            before = rows[agent.view(-1, 1, 1, 1), :, now - lag - difference.long(), signal * fed]
            earlier = earlier - difference[..., None, None] * before
        row = torch.einsum("aotd,asotd,aotdsc->asoc", coef[..., None] * fed, others, earlier)
        row[..., :columns] += torch.einsum("asot,aotc->asoc", values.prod(-1), chosen)
        value = history[:, :, now, :outputs]
        rows[:, :, now] = row * ((low < value) & (value < high))[..., None]
    errors = at_samples(run_data.signals[:, :outputs], search, samples) - history[..., :outputs]
    apart = (held_out[:, :1, None] <= samples) & (samples < held_out[:, 1:, None])
    counted = (inside & ~apart)[..., None] & ~errors.isnan()
    rows[..., columns] = errors
    rows = torch.where(counted[..., None], rows, 0.0)
    if run_data.weights is not None:
        rows *= at_samples(run_data.weights, search, samples).sqrt()[..., None]
    if unknowns.on_start is not None:  # the starts' own rows, which hold their measurements
        first = rows[:, :, depth - given : depth]
        first[..., columns] = errors[:, :, depth - given : depth]
        first[..., columns + 1 :] = units.transpose(0, 1).flip(0)
        first *= (unknowns.on_start / unknowns.on_output).sqrt()[:, None, None, :, None]
        first.masked_fill_(~inside[:, :, depth, None, None, None], 0.0)
    rows = (rows * unknowns.on_output.sqrt()[:, None, None, :, None]).flatten(2, 3)
    return condensed(rows.mT @ rows, columns + 1)
