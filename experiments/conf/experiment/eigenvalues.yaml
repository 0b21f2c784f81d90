# @package _global_
# The first six Dirichlet eigenvalues.
defaults:
  - override /problem: eigenvalue

hydra:
  sweeper:
    params:
      problem.k: 1,2,3,4,5,6
