"""Scenarios, the standard flowgraphs, sweeps and plots."""
