_target_: convexnet.solvers.fem.FEM
resolution: 1.0  # scales the size of every discretisation
mesh: ball       # or gmsh, in the plane
