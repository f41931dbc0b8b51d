"""Batched tensor algebra for the models of many searches. A single model is a batch of one."""
