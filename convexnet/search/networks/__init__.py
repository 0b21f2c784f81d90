"""The training of networks: their starts, the sizes of their stages, and the loss of a stage."""
