"""Log a run's folder to wandb, from a process of its own."""
