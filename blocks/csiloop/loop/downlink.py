"""The standard flowgraph, whole or as a script wires one part of it."""

import functools
from collections.abc import Callable

from csiloop.loop.calibration import calibrate
from csiloop.loop.costs import with_costs
from csiloop.loop.design import Design
from csiloop.loop.wiring import empty_flowgraph, wire_downlink
from csiloop.runtime.graph import Flowgraph


def downlink_flowgraph(system: Design) -> Flowgraph:
    """Build the loop for a scenario. docs/blocks.md names its blocks."""
    build = functools.partial(wire_downlink, system, calibrate(system))
    return with_costs(system.swap_blocks(build()), build)


def part_flowgraph(system: Design, build: Callable[..., None]) -> Flowgraph:
    """Build one part, as `build(graph, system, stock)` wires it."""
    tuning, graph = calibrate(system), empty_flowgraph(system)
    # Only the whole loop can tell a swap for another part from a mistake.
    system.swap_blocks(wire_downlink(system, tuning))
    build(graph, system, wire_downlink(system, tuning).blocks)
    return system.swap_blocks(graph, where_present=True)
