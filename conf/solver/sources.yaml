_target_: convexnet.solvers.exterior.sources.InnerSources
resolution: 1.0  # scales the size of every discretisation
