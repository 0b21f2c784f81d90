# A job that reaches its time limit or is preempted is requeued, and goes on from its checkpoint.
defaults:
  - submitit_slurm

partition: null
timeout_min: 60
cpus_per_task: 2
mem_gb: 4
array_parallelism: 64
signal_delay_s: 30
max_num_timeout: 20
