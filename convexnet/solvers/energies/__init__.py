"""The general Galerkin method: minima and eigenvalues of any energy of first order."""
