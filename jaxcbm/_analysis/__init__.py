"""What a given policy does: its cost, its grid, its endings, its simulation, and the yardsticks."""
