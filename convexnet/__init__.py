"""Optimise and reconstruct convex shapes with sublinear neural networks.

The public names load on first use, so that the command line starts without waiting for PyTorch.
They are listed in `__init__.pyi`, which editors and type checkers read too.
"""

import lazy_loader

from convexnet.compat import serve_old_modules

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

serve_old_modules()
