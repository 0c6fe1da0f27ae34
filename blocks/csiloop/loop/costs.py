"""What each block costs, for `--processes N` to group them by."""

from collections.abc import Callable

from csiloop.runtime.graph import Flowgraph

# A trial grows until it is this long, as its first batch is slower than the rest.
_TRIAL_SECONDS, _FIRST_FRAMES, _GROWTH = 0.03, 2, 8


def with_costs(graph: Flowgraph, build_twin: Callable[[], Flowgraph]) -> Flowgraph:
    """Time a short trial, if the graph's blocks are to be grouped.

    It must leave no trace in the run. So it runs on a twin in one forked process, where a scheme
    may use its module's state up. The twin has no swaps, as those may read a file or a device.
    """
    if graph.processes is None or not 1 < graph.processes < len(graph.blocks):
        return graph
    twin, frames = build_twin(), _FIRST_FRAMES
    twin.processes = 1
    most = graph.frames or _FIRST_FRAMES * _GROWTH**2
    while True:
        twin.frames = min(frames, most)
        busy = twin.run("processes").busy_seconds
        if frames >= most or sum(busy.values()) >= _TRIAL_SECONDS:
            graph.costs = {name: seconds / twin.frames for name, seconds in busy.items()}
            return graph
        frames *= _GROWTH
