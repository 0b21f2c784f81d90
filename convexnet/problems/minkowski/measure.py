"""A surface area measure, as area vectors aᵢ uᵢ: its closing condition and its natural frame."""

import numpy as np

from convexnet.errors import InputError


def closing_defect(normals: np.ndarray, areas: np.ndarray) -> float:
    """Return |Σ aᵢ uᵢ| / Σ aᵢ, which is zero for every closed surface."""
    return float(np.linalg.norm(areas @ normals) / areas.sum())


def closing_tilt(normals: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return t such that the areas aᵢ exp(−t·uᵢ) close up.

    Among closed measures this is the nearest in relative entropy, and it stays positive. It is
    the minimum of the convex function Σ aᵢ exp(−t·uᵢ), by Newton's method.
    """
    tilt = np.zeros(normals.shape[1])
    for _ in range(200):
        tilted = areas * np.exp(-normals @ tilt)
        step = np.linalg.solve(normals.T * tilted @ normals, tilted @ normals)
        change = np.abs(normals @ step).max()
        tilt += step / max(1.0, change)
        if change < 1e-14:
            break
    return tilt


def refuse_open(defect: float, limit: float, what: str) -> None:
    if defect > limit:
        raise InputError(
            f"{what} violates the closing condition, so no such body exists: the area-weighted "
            f"normals sum to {defect:.3g} of the total area, not 0; "
            "problem.project=true solves the nearest closed problem"
        )


def isotropic_frame(normals: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return T, of determinant 1, such that T⁻¹ · body has the least surface area.

    In that position (Petty's) an ellipsoid is a ball and a needle is stout. Area vectors of the
    body become those of T⁻¹ · body when multiplied by Tᵀ.
    """
    dim = normals.shape[1]
    frame = np.eye(dim)
    for _ in range(200):
        vectors = normals @ frame
        values, axes = np.linalg.eigh(
            vectors.T * (areas / np.linalg.norm(vectors, axis=1)) @ vectors
        )
        values = np.maximum(values, 1e-16 * values[-1])
        values /= np.exp(np.log(values).mean())
        frame = frame @ (axes * values**-0.5 @ axes.T)
        if values[-1] < (1 + 1e-3) * values[0]:
            break
    left, stretches, _ = np.linalg.svd(frame)
    return left * stretches @ left.T
