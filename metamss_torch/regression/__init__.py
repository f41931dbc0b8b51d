"""The search for measured outputs, at one setting. Start at `pipeline`."""
