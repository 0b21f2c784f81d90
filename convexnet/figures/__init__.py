"""Drawing, and self-contained pages."""
