"""Generic minimisers behind one driver. They know vectors, and no geometry."""
