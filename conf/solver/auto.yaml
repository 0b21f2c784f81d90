_target_: convexnet.solvers.catalogue.Automatic
resolution: 1.0  # scales the size of every discretisation
