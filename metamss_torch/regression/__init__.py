"""Identifying equations for measured outputs: objectives, and how their findings are judged."""
