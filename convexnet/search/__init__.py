"""The search for a shape. `driver/search.py` is the place to begin.

The folders are its parts: `driver`, `networks`, `polytopes`, `constraints` and `checking`. The
files beside them are what those share: the problem's `Description`, the run's `Setup`, the `Method`
with its stages, the `Engine` that is the method for formulas, the `Pool`, and the `Tuning`.
"""
