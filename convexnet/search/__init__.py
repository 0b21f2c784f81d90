"""The search that every problem runs through: optimise, check, refine, restart."""
