"""A unit's level on a mesh: its transition, its inspection, and an interval's rewards."""
