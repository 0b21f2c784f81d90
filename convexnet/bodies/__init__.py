"""Convex bodies given by a gauge or a support function, each kind with its own geometry.

Importing the kinds here makes them known to `Body`, which chooses among them.
"""

from convexnet.bodies import gauge, polytope, revolved, support

__all__ = ["gauge", "polytope", "revolved", "support"]
