# @package _global_
defaults:
  - override /solver: spectral

problem:
  _target_: convexnet.problems.eigenvalue.Eigenvalue
  dim: 2          # 2 or 3
  k: 2
  boundary: dirichlet  # minimised; or neumann or steklov, maximised; or robin
  a: 1.0          # Robin's coefficient: minimised if it is positive, else maximised
  accuracy: null  # the relative error that the check accepts
  vertices: null  # only polytopes with at most so many vertices count
  facets: null    # or so many facets
