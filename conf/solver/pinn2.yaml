# @package _global_
# The paper's configuration 2.
defaults:
  - override /optimizer: adam

solver:
  _target_: convexnet.solvers.pinn.PINN
  width: 32
  depth: 3
  activation: tanh  # or sin
  points: 1000      # Gauss points in the ball
  warmup: 60        # steps of the state alone, before the shape moves
