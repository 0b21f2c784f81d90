_target_: convexnet.optimizers.bfgs.BFGS
steps: null      # budget for the whole run
seconds: null    # likewise
tolerance: null  # relative decrease at which a stage ends
