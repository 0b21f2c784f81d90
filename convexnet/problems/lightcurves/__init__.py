"""An asteroid's shape and spin from its light curves."""

from convexnet.problems.lightcurves.problem import Lightcurves

__all__ = ["Lightcurves"]
