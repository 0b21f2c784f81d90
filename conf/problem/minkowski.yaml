# @package _global_
defaults:
  - override /optimizer: lm

problem:
  _target_: convexnet.problems.minkowski.Minkowski
  dim: null        # 2, 3 or 4; null: 3, or that of the data
  curvature: null  # a formula in the normal (x, y, z); null: the paper's
  data: null       # or a file of facet normals and areas
  project: false   # solve the nearest problem that meets the closing condition
  accuracy: null   # the error at which to stop
  columns: null    # which columns of the data to use, by name or number
  decimal: null    # point or comma, where the data leaves it open
