"""A model in frequency: its modes, and its responses to sines. All is in cycles a sample."""
