"""The swarm search. It knows masks and scores, and nothing of what they mean."""
