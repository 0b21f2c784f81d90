_target_: convexnet.quadrature.sphere.Fibonacci
nodes: null  # at the first stage; null: the problem chooses
