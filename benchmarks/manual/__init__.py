"""The tables of ``docs/benchmarks.md``, which `python -m benchmarks.manual` measures and writes."""
