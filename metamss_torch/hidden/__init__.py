"""The search for a model with slow states or a baseline. Start at `passes`."""
