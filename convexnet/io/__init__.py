"""Reading and writing files. This layer knows arrays, and no geometry."""
