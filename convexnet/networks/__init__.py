"""Sublinear functions and the finite groups that they can be made invariant under."""
