_target_: convexnet.optimizers.adam.Adam
steps: null      # budget for the whole run
seconds: null    # likewise
tolerance: null  # relative decrease at which a stage ends
lr: 0.01
