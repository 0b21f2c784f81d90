# @package _global_
defaults:
  - override /optimizer: lm

problem:
  _target_: convexnet.problems.lightcurves.Lightcurves
  data: null      # light curves in DAMIT's layout
  period: null    # in hours: a value to start from, or [least, greatest] to scan
  loss: distance  # or robust; auto: robust if there are gross outliers
  accuracy: 1.0e-5  # the RMS residual at which to stop
  dim: 3
