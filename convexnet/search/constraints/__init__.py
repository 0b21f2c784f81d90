"""Constraints on a shape. Each is c ≤ 0 or c = 0, in relative terms, and names its handling."""
