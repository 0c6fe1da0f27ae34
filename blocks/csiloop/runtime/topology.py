"""What is connected to what, and whether that can run."""

import graphlib
from dataclasses import dataclass

from csiloop.errors import InputError
from csiloop.runtime.basic import Delay
from csiloop.runtime.block import Block, Port, PortName

_MAX_AUTOMATIC_BATCH = 256
# All the arrays of one batch in one process. More would fall out of the cache.
_BATCH_BYTES = 10 * 2**20
# Among more processes they leave it anyway, and what counts is the cost of each message.
_MOST_SHARES = 4
# Frames that fill the cache alone still share Python's cost for a batch, among up to so many.
_FEW_FRAMES = 4


@dataclass(frozen=True)
class Edge:
    """A connection. Its name is that of the input, which has no other, unless it has a `label`."""

    source: PortName
    target: PortName
    label: str | None = None

    @property
    def name(self) -> str:
        return self.label or str(self.target)

    @property
    def port(self) -> Port:
        return self.source.block.outputs[self.source.port]


def running_order(blocks: dict[str, Block], edges: list[Edge]) -> list[Block]:
    """Return the blocks with each after those it waits for, or refuse a graph that cannot run."""
    if not blocks:
        raise InputError("the flowgraph is empty; connect some blocks first")
    connected = {str(edge.target) for edge in edges}
    for block in blocks.values():
        for port in block.inputs:
            if f"{block.name}.{port}" not in connected:
                raise InputError(f"input {block.name}.{port} is not connected; give it a source")
    return waiting_order(blocks, edges)


def waiting_order(blocks: dict[str, Block], edges: list[Edge]) -> list[Block]:
    """The order alone, whatever inputs are still open."""
    cyclic = {delay.name for delay in _delays_in_cycles(blocks, edges)}
    waits_for: dict[str, list[str]] = {name: [] for name in blocks}
    for edge in edges:
        if edge.target.block.name not in cyclic:
            waits_for[edge.target.block.name].append(edge.source.block.name)
    try:
        return [blocks[name] for name in graphlib.TopologicalSorter(waits_for).static_order()]
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(f"the cycle {cycle} has no Delay; put one in to prime it") from None


def batch_size(
    blocks: dict[str, Block], edges: list[Edge], wanted: int | None, num_parts: int
) -> int:
    """Return `wanted`, or a size that suits the arrays; never more than a cycle's delay."""
    if wanted is None:
        frame_bytes = sum(
            p.frame_bytes for block in blocks.values() for p in block.outputs.values()
        )
        budget = _BATCH_BYTES * min(num_parts, _MOST_SHARES)
        fitting = budget / max(frame_bytes, 1)
        few = min(_FEW_FRAMES, _MOST_SHARES * _BATCH_BYTES / max(frame_bytes, 1))
        wanted = min(int(max(fitting, few, 1)), _MAX_AUTOMATIC_BATCH)
    if wanted < 1:
        raise InputError(f"the batch must be at least 1 frame, not {wanted}")
    return min([wanted, *(len(delay.initial) for delay in _delays_in_cycles(blocks, edges))])


def frames_in_cycles(blocks: dict[str, Block], edges: list[Edge]) -> int:
    """The most frames that can be on their way round a cycle."""
    return max((len(delay.initial) for delay in _delays_in_cycles(blocks, edges)), default=0)


def _delays_in_cycles(blocks: dict[str, Block], edges: list[Edge]) -> list[Delay]:
    def downstream(start: Block) -> set[Block]:
        reached: set[Block] = set()
        frontier = {start}
        while frontier:
            frontier = {e.target.block for e in edges if e.source.block in frontier} - reached
            reached |= frontier
        return reached

    return [b for b in blocks.values() if isinstance(b, Delay) and b in downstream(b)]
