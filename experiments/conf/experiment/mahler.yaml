# @package _global_
# The regular polygons.
defaults:
  - override /problem: mahler

hydra:
  sweeper:
    params:
      problem.folds: 3,4,5,6,7
