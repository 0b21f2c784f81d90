"""One file a problem: its objective, starting shape, check, and what to draw."""
