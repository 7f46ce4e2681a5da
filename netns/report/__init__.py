"""Results and trees, for people to look at."""
