"""Masks and label images, from the values of their pixels to their objects."""
