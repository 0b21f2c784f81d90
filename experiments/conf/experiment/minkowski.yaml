# @package _global_
# The paper's curvature.
defaults:
  - override /problem: minkowski

hydra:
  sweeper:
    params:
      seed: "0"
