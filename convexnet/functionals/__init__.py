"""Numbers that describe a body, differentiable in its parameters."""
