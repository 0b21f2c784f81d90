# @package _global_
# The 72 settings of the PINN, each with the same number of steps, so that the count of those
# that reach a deficit does not depend on the machine.
defaults:
  - override /problem: saint_venant
  - override /solver: pinn

figures: false
wandb:
  mode: disabled

hydra:
  sweeper:
    params:
      solver.width: 32,64
      solver.depth: 2,3,4
      solver.activation: sin,tanh
      optimizer: adam,lbfgs
      optimizer.lr: 0.1,0.01,0.001
      optimizer.steps: "300"
