"""What a search is: its request, its place and its outcome; and the context that all share."""
