# @package _global_
defaults:
  - override /optimizer: adam

problem:
  _target_: convexnet.problems.sets.Membership
  data: null          # a table with one labelled point in each row
  labels: null        # the column of the labels, by name or number
  inside: null        # the label of the points inside; null: 1, true, yes, inside or feasible
  false_inside: null  # a bound on the share of points outside that are taken for inside
  columns: null       # which columns of the data to use, by name or number
  decimal: null       # point or comma, where the data leaves it open
  skip_nan: false     # leave out rows with NaN or a gap
