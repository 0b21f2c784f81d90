_target_: convexnet.problems.isoperimetric.Isoperimetric
dim: 2
accuracy: null  # the error that the check accepts
