"""The potential and the slow flow outside a body."""
