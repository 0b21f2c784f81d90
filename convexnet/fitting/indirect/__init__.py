"""Fits to any function of the body, with further parameters."""
