"""Integration rules on the unit sphere and the unit ball."""
