"""The Minkowski problem: the body with a given Gauss curvature, or with given facet areas."""

from convexnet.problems.minkowski.curvature import PrescribedCurvature
from convexnet.problems.minkowski.facets import PrescribedFacets
from convexnet.problems.minkowski.problem import Minkowski

__all__ = ["Minkowski", "PrescribedCurvature", "PrescribedFacets"]
