"""Identifying equations for the log-odds of a class. `pipeline` lists the stages."""
