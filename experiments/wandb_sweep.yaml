# wandb sweep experiments/wandb_sweep.yaml, then wandb agent SWEEP_ID from the project's root.
program: train.py
method: bayes
metric:
  name: objective  # the checked value, oriented so that smaller is better
  goal: minimize
parameters:
  parametrization.units:
    values: [100, 200, 400]
  optimizer.damping:
    values: [0.01, 0.1, 1.0]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - problem=minkowski
  - optimizer.steps=20
  - ${args_no_hyphens}
