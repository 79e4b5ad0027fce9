"""Experiments on the parts below: demo, attacks, sweeps, figures and reports."""
