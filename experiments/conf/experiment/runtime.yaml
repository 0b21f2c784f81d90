# @package _global_
# Time against isoperimetric deficit, for classical solvers and PINNs.
defaults:
  - override /problem: saint_venant

hydra:
  sweeper:
    params:
      solver: pinn1,pinn2,pinn3,mfs,rbf,spectral
      optimizer.seconds: "40"
