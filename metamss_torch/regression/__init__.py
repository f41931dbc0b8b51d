"""The search for measured outputs. Start at `pipeline`."""
