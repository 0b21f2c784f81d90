# @package _global_
# The optima for both sources.
defaults:
  - override /problem: poisson

hydra:
  sweeper:
    params:
      problem.source: parabola,pentagon
