"""The passes that find slow states and baselines. Start at `passes`."""
