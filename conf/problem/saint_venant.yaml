# @package _global_
defaults:
  - override /solver: spectral

problem:
  _target_: convexnet.problems.saint_venant.SaintVenant
  dim: 2          # 2 or 3
  accuracy: null  # the relative error that the check accepts
