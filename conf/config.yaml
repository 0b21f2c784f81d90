defaults:
  - _self_
  - parametrization: auto
  - optimizer: bfgs
  - solver: none
  - quadrature: auto
  - device: cpu
  - problem: minkowski  # after the groups whose defaults it overrides
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
symmetry: auto  # a name such as cyclic5 or revolution, a list of matrices, or none
restarts: null  # null: as many as the problem needs
search_seconds: null  # search on from new starts until this time is used
init: null      # a shape.npz to start from
resume: null    # a run's folder to continue
figures: true   # false saves a second or two a run

wandb:
  mode: auto    # auto (as wandb is set up; offline without a login), online, offline or disabled
  project: convexnet
  entity: null
  group: null
  name: null
  tags: []

hydra:
  output_subdir: null
  job:
    name: convexnet
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-${hydra.runtime.choices.problem}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
    subdir: ${job_folder:}
  callbacks:
    sweep:
      _target_: convexnet.runner.sweep.Announce
