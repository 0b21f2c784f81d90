"""High-order elements for polytopes, on the cones from the centre to the boundary."""
