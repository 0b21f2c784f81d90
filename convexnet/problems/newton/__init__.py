"""Newton's body of least resistance, with the exact forms that serve it."""

from convexnet.problems.newton.problem import Newton

__all__ = ["Newton"]
