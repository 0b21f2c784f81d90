"""Bodies made from bodies, and minimisations inside a formula."""
