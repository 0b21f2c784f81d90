# @package _global_
# The paper's configuration 1.
defaults:
  - pinn
