"""What is on offer to a search: lags, degrees, functions and states, and their Gram matrix."""
