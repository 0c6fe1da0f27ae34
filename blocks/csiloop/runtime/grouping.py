"""Sharing blocks among a few processes, so that the busiest has the least to do."""

import itertools
from collections.abc import Mapping

import numpy as np

from csiloop.arrays import Array
from csiloop.runtime.block import Block
from csiloop.runtime.topology import Edge

# What a cut edge costs each of its two ends, as measured over ipc.
_SECONDS_PER_BYTE, _SECONDS_PER_MESSAGE = 0.25e-9, 50e-6
# The sum of this power of the loads stands for the largest, and still falls when another does.
_POWER = 8


def group_blocks(
    order: list[Block], edges: list[Edge], costs: Mapping[str, float], count: int, batch: int
) -> dict[str, str]:
    """Return each block's part, with `count` parts in all, or one for each block if that is less.

    A part's load is its blocks' costs, and those of the edges that enter or leave it.

    Args:
        order: the blocks, each after those that it waits for.
        costs: seconds for a frame. A block that has none counts by the size of its ports.
    """
    if count >= len(order):
        return {block.name: block.name for block in order}
    work = np.array([costs.get(block.name, _cost_by_size(block)) for block in order])
    traffic = np.zeros((len(order), len(order)))
    for edge in edges:
        ends = [order.index(end.block) for end in (edge.source, edge.target)]
        traffic[ends, ends[::-1]] += (
            edge.port.frame_bytes * _SECONDS_PER_BYTE + _SECONDS_PER_MESSAGE / batch
        )
    starts = (
        _in_runs(np.roll(np.arange(len(order)), -first), work, count) for first in range(len(order))
    )
    _, groups = min((_improved(start, work, traffic) for start in starts), key=lambda each: each[0])
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups.tolist()), 1)}
    return {block.name: f"group_{numbers[g]}" for block, g in zip(order, groups, strict=True)}


def _cost_by_size(block: Block) -> float:
    ports = itertools.chain(block.inputs.values(), block.outputs.values())
    return sum(port.frame_bytes for port in ports) * _SECONDS_PER_BYTE


def _in_runs(sequence: Array, work: Array, count: int) -> Array:
    """Return [block]: the sequence cut into runs of about equal work, none of them empty."""
    middles = np.cumsum(work[sequence]) - work[sequence] / 2
    groups, group = np.empty(len(sequence), int), -1
    for place, block in enumerate(sequence):
        is_due = middles[place] * count >= (group + 1) * work.sum() or group < 0
        needs_the_rest = len(sequence) - place < count - group
        group += (is_due or needs_the_rest) and group + 1 < count
        groups[block] = group
    return groups


def _improved(groups: Array, work: Array, traffic: Array) -> tuple[float, Array]:
    """Move a block, or two that are connected, while that lowers the strain. Return both."""
    count, blocks = groups.max() + 1, np.eye(len(groups), dtype=bool)
    first, second = np.nonzero(np.triu(traffic))
    movers = np.concatenate([blocks, blocks[first] | blocks[second]])
    while True:
        moved = np.where(movers[:, None], np.arange(count)[:, None], groups)
        options = np.concatenate([groups[None], moved.reshape(-1, len(groups))])
        members = options[:, None] == np.arange(count)[:, None]
        loads = members @ work + np.sum((members @ traffic) * ~members, axis=2)
        strains = np.where(members.any(axis=2).all(axis=1), np.sum(loads**_POWER, axis=1), np.inf)
        if not strains.min() < strains[0] * (1 - 1e-9):
            return float(strains[0]), groups
        groups = options[strains.argmin()]
