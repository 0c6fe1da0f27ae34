"""Ports, blocks, the flowgraph, its scheduler and the ZeroMQ transport. Knows no radio."""
