"""Repeating searches without each block of time. Read `folds`, `comparison` and `choice`."""
