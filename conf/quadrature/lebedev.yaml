_target_: convexnet.quadrature.sphere.Lebedev
nodes: null  # at the first stage; null: the problem chooses
