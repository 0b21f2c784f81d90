_target_: convexnet.solvers.spectral.Spectral
resolution: 1.0  # scales the size of every discretisation
