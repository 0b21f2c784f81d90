"""How far to trust a shape: the check of its value, and the test of its local optimality."""
