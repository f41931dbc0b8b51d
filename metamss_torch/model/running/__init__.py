"""Running a model on a caller's records: free runs, predictions, streams, gaps and limits."""
