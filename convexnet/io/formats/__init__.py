"""One reader for each kind of file; `catalogue.py` is their table."""
