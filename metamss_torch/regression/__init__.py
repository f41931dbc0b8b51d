"""Identifying equations for measured outputs. `pipeline` lists the stages, each in its own file."""
