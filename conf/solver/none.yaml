_target_: convexnet.solvers.solver.Solver
