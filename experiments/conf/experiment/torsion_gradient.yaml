# @package _global_
# Both constraints, in three dimensions each.
defaults:
  - override /problem: torsion_gradient

hydra:
  sweeper:
    params:
      problem.dim: 4,3,2
      problem.constraint: volume,perimeter
