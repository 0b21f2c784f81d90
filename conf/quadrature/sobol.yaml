_target_: convexnet.quadrature.sphere.Sobol
nodes: null  # at the first stage; null: the problem chooses
