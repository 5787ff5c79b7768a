"""Policies that choose each inspection from what they have seen, by dynamic programming."""
