"""Reporting on a model: its statistics, the calibration of its intervals, and its summary."""
