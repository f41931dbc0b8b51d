"""The search for the log-odds of classes, at one setting. Start at `pipeline`."""
