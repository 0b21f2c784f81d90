"""The problems that learn a convex set from samples."""

from convexnet.problems.sets.enclosure import Enclosure
from convexnet.problems.sets.membership import Membership

__all__ = ["Enclosure", "Membership"]
