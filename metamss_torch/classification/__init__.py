"""Identifying equations for the log-odds of a class: objectives, and the choice among findings."""
