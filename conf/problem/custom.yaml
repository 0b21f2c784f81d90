# @package _global_
defaults:
  - override /solver: auto

problem:
  _target_: convexnet.problems.custom.Custom
  dim: 2
  minimize: null     # a formula in the functionals, such as perimeter / sqrt(area)
  maximize: null
  subject_to: null   # such as ["diameter <= 1", "width == 1", "inside box(2, 1)"]
  feasibility: null  # the relative violation up to which a constraint counts as met
  accuracy: null     # the relative error that the check accepts
  vertices: null  # only polytopes with at most so many vertices count
  facets: null    # or so many facets
