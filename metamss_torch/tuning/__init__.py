"""The lags, degrees and functions that are worth searching. Start at `settings`."""
