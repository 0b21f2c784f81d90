"""The search among bodies of revolution: the plane engine, on their section."""
