"""From a config to a run folder. Only what needs PyTorch imports it, and as late as it can."""
