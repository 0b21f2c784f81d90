# @package _global_
# Accuracy of the fit against noise, over seeds.
defaults:
  - override /problem: fit

figures: false
wandb:
  mode: disabled

hydra:
  sweeper:
    params:
      problem.target: ball,cube,octahedron
      problem.noise: 0.001,0.003,0.01,0.03,0.1,0.3,1
      seed: range(10)
