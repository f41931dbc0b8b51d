"""Batched numerics: Gram matrices, least squares, pruning, and fits of single models."""
