"""Certificates. Floating point finds them; `verifier`, which stands alone, proves them."""
