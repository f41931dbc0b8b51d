"""Where work runs: the choice of a device, its memory, a CPU's threads, and shared launches."""
