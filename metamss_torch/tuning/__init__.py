"""The lags and degrees that are worth searching. Start at `settings`."""
