"""Exports of a model to C, LaTeX, PyTorch and other tools. Signal names stay text in each."""
