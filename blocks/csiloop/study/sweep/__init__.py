"""Sweeps: many points, on local cores or a cluster, saved as they finish."""
