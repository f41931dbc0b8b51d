"""What people write in a cell: numbers, labels, dates, and marks for a missing value."""
