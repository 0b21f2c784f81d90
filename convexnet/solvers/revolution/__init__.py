"""The solvers for bodies of revolution, which work on the meridian."""
