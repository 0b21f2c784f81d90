# @package _global_
# Three shapes from 1000 points, at four levels of noise.
defaults:
  - override /problem: fit

hydra:
  sweeper:
    params:
      problem.target: ball,cube,octahedron
      problem.noise: 0,0.01,0.05,0.1
