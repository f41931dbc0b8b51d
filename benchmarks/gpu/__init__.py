"""Checks and timings on a GPU, which write the tables of docs/gpu.md."""
