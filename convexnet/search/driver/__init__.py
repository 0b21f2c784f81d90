"""The driver of a search: its steps, its state and budget, and its report."""
