# @package _global_
defaults:
  - override /optimizer: lbfgs
  - override /solver: auto

problem:
  _target_: convexnet.problems.diagram.Diagram
  dim: 2
  x: null  # a scale-free formula; null: 4*pi*volume/perimeter**2
  y: null  # null: volume**2/(2*pi*inertia)
  shapes: 100
