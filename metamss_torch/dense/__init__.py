"""Dense models, which keep every linear lag at a stride. Start at ``pipeline.py``."""
