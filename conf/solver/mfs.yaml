_target_: convexnet.solvers.mfs.MFS
resolution: 1.0  # scales the size of every discretisation
placement: dilation  # or normal
offset: null     # in source spacings; null: the one with the least error
tolerance: null  # add sources until the relative error bound meets this
