# What each size changes in the files of experiment/. `full` is the paper's, and `tiny` the tests'.
default: {}
full:
  noise: [seed=range(100)]
  samples: [seed=range(100)]
  pinn_search: [solver.points=20000, optimizer.steps=null, optimizer.seconds=600]
  runtime: [optimizer.seconds=600]
tiny:
  all: [optimizer.steps=3, restarts=1, figures=false, wandb.mode=disabled]
  reconstruction: [problem.target=octahedron, "problem.noise=0,0.1", problem.samples=60]
  noise: [problem.target=cube, "problem.noise=0.01,0.1", problem.samples=60, "seed=0,1"]
  samples: [problem.target=ball, "problem.samples=30,60", seed=0]
  poisson: [problem.source=parabola]
  torsion_gradient: [problem.dim=2, problem.constraint=volume]
  mahler: [problem.folds=3]
  eigenvalues: [problem.k=1]
  pinn_search: [solver.width=32, solver.depth=2, solver.activation=sin, optimizer.lr=0.01]
  runtime: ["solver=pinn3,mfs"]
