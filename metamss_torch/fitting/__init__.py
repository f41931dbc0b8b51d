"""Fits, runs and residuals of equations whose terms are already chosen."""
