# @package _global_
defaults:
  - override /optimizer: adam

problem:
  _target_: convexnet.problems.sets.Enclosure
  data: null       # a table with one sample in each row
  coverage: 0.9    # the share of future points to hold; 1: all the given ones
  accuracy: 0.01   # the relative error bar to aim for in a sampled volume
  columns: null    # which columns of the data to use, by name or number
  decimal: null    # point or comma, where the data leaves it open
  skip_nan: false  # leave out rows with NaN or a gap
