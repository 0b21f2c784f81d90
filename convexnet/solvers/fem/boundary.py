"""The trace of the curved elements on a mesh's boundary."""

from typing import Any

from convexnet.errors import Inadmissible

_LAST_STEP = 1e-6
"""Newton's method locates the boundary's nodes in their elements, and ends after a step this short.
It converges quadratically, so the error is then about the square. scikit-fem's own 1e-12 is below
the rounding of a thin element, as at a polygon's short side."""


def boundary_basis(mesh: Any, order: int) -> Any:
    """Return scikit-fem's basis on the boundary facets, with a quadrature of this order."""
    import skfem

    class Mapping(skfem.MappingIsoparametric):
        def invF(self, x: Any, tind: Any = None, **_: Any) -> Any:
            try:
                return super().invF(x, tind, newton_tol=_LAST_STEP)
            except Exception as error:  # scikit-fem raises no narrower kind.
                raise Inadmissible("an element of the mesh is too distorted") from error

    mapping = Mapping(mesh, mesh.elem(), mesh.bndelem)
    return skfem.FacetBasis(mesh, mesh.elem(), mapping, intorder=order)
