"""Solving for a cycle: the renewal recursion, the pairwise chain and Monte Carlo, with error estimates."""
