"""The search for the log-odds of classes. Start at `pipeline`."""
