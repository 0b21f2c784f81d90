# @package _global_
problem:
  _target_: convexnet.problems.newton.Newton
  dim: 3
  accuracy: null  # the relative error that the check accepts
  height: 1.0     # of the body, which stands on the unit disc
