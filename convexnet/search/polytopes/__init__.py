"""The search among polytopes. `exact_forms.py` is its entry, and `docs/method.md` follows it."""
