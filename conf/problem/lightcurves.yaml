# @package _global_
defaults:
  - override /optimizer: lm

problem:
  _target_: convexnet.problems.lightcurves.Lightcurves
  data: null      # light curves in DAMIT's layout
  period: null    # in hours: a catalogue's value, which may be rounded or synodic, or [least, greatest]
  brightness: auto  # or intensities, or magnitudes; auto refuses what looks like magnitudes
  loss: distance  # or robust; auto: robust if there are gross outliers
  accuracy: 1.0e-5  # the RMS residual at which to stop
  dim: 3
