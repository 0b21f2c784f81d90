_target_: convexnet.problems.mahler.Mahler
dim: 2
folds: null  # n-fold rotational symmetry in the plane; or set symmetry
