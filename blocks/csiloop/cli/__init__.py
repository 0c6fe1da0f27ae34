"""The command line. Commands import what they need late, which keeps `--help` instant."""

from csiloop.cli.entry import main

__all__ = ["main"]
