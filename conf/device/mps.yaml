_target_: convexnet.runner.device.Device
type: mps
dtype: auto    # float64, but float32 on MPS
threads: null  # null: the cores that this job may use
