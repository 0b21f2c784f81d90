"""Sequential quadratic programming for problems that are built from maxima of smooth pieces.

`loop.py` is the one descent. It is given a Hessian model (`hessians.py`) and a solver for its
quadratic programmes (`solvers.py`), which meet in the types of `model.py`.
"""
