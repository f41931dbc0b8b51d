"""What a model says of its plant: where it rests, how it answers a step, and its state space."""
