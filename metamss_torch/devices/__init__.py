"""Where work runs: the choice of a device, its memory, and a CPU's threads."""
