"""The uplink that carries the feedback."""
