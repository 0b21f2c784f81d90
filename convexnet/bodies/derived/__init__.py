"""The geometry of bodies that are made from bodies, differentiable in their vertices."""
