"""Convex bodies given by a gauge or a support function, and their geometry."""
