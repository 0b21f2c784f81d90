_target_: convexnet.optimizers.lm.LevenbergMarquardt
steps: null      # budget for the whole run
seconds: null    # likewise
tolerance: null  # relative decrease at which a stage ends
damping: 0.1
