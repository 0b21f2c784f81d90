"""The engine: starts, stages, guards, constraints, checks and refinement."""
