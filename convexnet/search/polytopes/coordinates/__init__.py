"""Coordinate maps: the variables that move a polytope, as maps into its `Geometry`."""
