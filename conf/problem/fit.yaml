# @package _global_
defaults:
  - override /optimizer: lm

problem:
  _target_: convexnet.problems.fit.Fit
  dim: null          # null: 3, or that of the data
  target: cube       # ball, cube or octahedron
  noise: 0.01
  samples: 1000
  data: null         # or a file of points, a mesh, or a file of support values
  measurement: null  # points, radius, support, width or planes, where the file leaves it open
  loss: auto         # distance, paper or robust; auto: robust if there are gross outliers
  accuracy: 1.0e-6   # the relative residual at which to stop
  columns: null      # which columns of the data to use, by name or number
  decimal: null      # point or comma, where the data leaves it open
  skip_nan: false    # leave out rows with NaN or a gap
  spacing: null      # a mask's pixel sizes along x, y and z; null: its calibration, or 1
  object: null       # which of a file's objects to fit, or all
