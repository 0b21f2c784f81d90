"""Optimise or reconstruct a convex shape: `python train.py --help` lists the choices."""

from convexnet.runner.command import main, run

__all__ = ["main"]

if __name__ == "__main__":
    run()
