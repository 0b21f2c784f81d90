_target_: convexnet.quadrature.sphere.Gauss
nodes: null  # at the first stage; null: the problem chooses
