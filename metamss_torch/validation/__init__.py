"""Repeating a whole search without each block of time. Start at `folds`, then `comparison`."""
