"""Batched tensor algebra on the search's device. A single model is a batch of one."""
