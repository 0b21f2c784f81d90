_target_: convexnet.optimizers.adam.Adam
steps: null      # budget for the whole run
seconds: null    # likewise
tolerance: null  # relative decrease at which a stage ends
lr: 0.01
schedule: cosine # in each stage: cosine, linear, exponential or constant
warmup: 20       # the steps over which the rate rises to lr
final_lr: null   # the rate at a stage's end; null: 0, or lr/100 if exponential
betas: [0.9, 0.99]
eps: null        # null: relative to the largest gradient
weight_decay: 0.0
clip: null       # the largest norm of a gradient
