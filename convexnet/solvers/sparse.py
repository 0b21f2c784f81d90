"""Sparse matrices on the host, as operators for the iterations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import is_out_of_memory
from convexnet.solvers.iterative import Operator


def factored(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return the inverse of a symmetric positive matrix."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise MemoryError from None
        raise torch.linalg.LinAlgError(str(error)) from None


def on_rows(function: Callable[[np.ndarray], np.ndarray]) -> Operator:
    """Turn a map of columns into one of the rows of a tensor on the host."""

    def operator(rows: Tensor) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(function(rows.numpy().T).T), device="cpu")

    return operator


def through_the_host(function: Callable[[np.ndarray], np.ndarray]) -> Operator:
    """As `on_rows`, for a tensor on any device and of any dtype."""
    operator = on_rows(function)
    return lambda rows: operator(rows.cpu().double()).to(rows)
