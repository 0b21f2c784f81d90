"""A convex set from samples: the least one that holds most of them, or one that parts two kinds."""
