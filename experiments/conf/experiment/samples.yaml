# @package _global_
# Accuracy of the fit against the number of points, over seeds.
defaults:
  - override /problem: fit

figures: false
wandb:
  mode: disabled

hydra:
  sweeper:
    params:
      problem.target: ball,cube,octahedron
      problem.samples: 10,30,100,300,1000,3000,10000
      seed: range(10)
