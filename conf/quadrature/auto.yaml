_target_: convexnet.quadrature.sphere.Quadrature
nodes: null  # at the first stage; null: the problem chooses
