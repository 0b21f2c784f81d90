# @package _global_
defaults:
  - override /solver: mfs

problem:
  _target_: convexnet.problems.torsion_gradient.TorsionGradient
  dim: 2          # 2, 3 or 4
  constraint: volume  # or perimeter
  accuracy: null  # the relative error that the check accepts
