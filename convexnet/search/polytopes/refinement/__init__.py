"""Polytopes that get ever more facets. They approach any convex body, and so test any answer."""
