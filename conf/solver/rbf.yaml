_target_: convexnet.solvers.rbf.RBF
resolution: 1.0  # scales the size of every discretisation
kernel: multiquadric  # or gaussian, polyharmonic, wendland
degree: 2        # of the added polynomials
penalty: 1.0e+5  # for the boundary condition
