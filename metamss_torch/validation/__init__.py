"""Repeating a search without each block of time. Read `folds`, `comparison`, `choice`."""
