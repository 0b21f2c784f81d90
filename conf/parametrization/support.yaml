_target_: convexnet.search.setup.Parametrization
kind: support
units: null        # null: the problem chooses, and adds units as it goes
symmetrize: auto   # orbit (tied units), or average (the paper's mean over the group)
network: null      # a module of your own; see docs/networks.md
