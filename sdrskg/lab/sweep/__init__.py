"""A grid of simulated links over profile fields and seeds, as a tidy table and as plots with confidence intervals."""

from sdrskg.lab.sweep.grid import Sweep, load_sweep
from sdrskg.lab.sweep.run import SweepResult, run_sweep

__all__ = ["Sweep", "SweepResult", "load_sweep", "run_sweep"]
