"""The search among exact forms: polytopes, and bodies of segments, arcs and balls."""
