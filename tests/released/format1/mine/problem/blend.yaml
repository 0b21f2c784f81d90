_target_: blend.Blend
dim: 2
power: 1.0
