"""A model's equations in other forms. Signal names stay text in each."""
