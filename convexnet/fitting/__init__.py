"""Least squares on residuals: the network's size, outliers and standard errors."""
