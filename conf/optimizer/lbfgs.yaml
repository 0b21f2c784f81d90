_target_: convexnet.optimizers.lbfgs.LBFGS
steps: null      # budget for the whole run
seconds: null    # likewise
tolerance: null  # relative decrease at which a stage ends
history: 100
lr: 0.01         # the first trial step; the line search chooses the others
