# @package _global_
defaults:
  - override /solver: spectral

problem:
  _target_: convexnet.problems.poisson.Poisson
  dim: 2          # 2 or 3
  source: parabola  # parabola, pentagon, or a formula in x, y, z
  accuracy: null  # the relative error that the check accepts
