# @package _global_
problem:
  _target_: convexnet.problems.newton.Newton
  height: 1.0  # of the body, which stands on the unit disc
