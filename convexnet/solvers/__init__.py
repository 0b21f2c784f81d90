"""PDE methods behind one interface."""
