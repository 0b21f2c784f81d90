_target_: convexnet.quadrature.sphere.MonteCarlo
nodes: null  # at the first stage; null: the problem chooses
