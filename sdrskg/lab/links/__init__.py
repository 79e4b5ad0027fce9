"""Whole links: simulated, on the air, recorded and replayed."""
