"""New coefficients from newer data, in a batch or sample by sample."""
