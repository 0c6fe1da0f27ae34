"""The flowgraph: wiring, editing and the ways to run it."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

from csiloop.errors import InputError, unknown
from csiloop.runtime.basic import VectorSink
from csiloop.runtime.block import NAME_PATTERN, Block, Port, PortName
from csiloop.runtime.grouping import group_blocks
from csiloop.runtime.keys import Keys
from csiloop.runtime.launch import Report, Watcher, launch, private_folder
from csiloop.runtime.network import Network
from csiloop.runtime.random import RandomStream
from csiloop.runtime.scheduler import Plan, Results, Scheduler
from csiloop.runtime.sockets import Socket, ZmqSink, ZmqSource
from csiloop.runtime.status import Status
from csiloop.runtime.supervisor import supervise
from csiloop.runtime.topology import Edge, batch_size, running_order

MODES = ("processes", "inline")


class Flowgraph:
    """Blocks and the connections between them.

    Args:
        frames: how many frames each source gives. None runs until a block ends the stream.
        batch: the most frames in one call of `work`. None picks it from the arrays' sizes.
        seed: keys each block's random stream, together with the block's name.
        settings: plain values that separately started parts must agree on.
        processes: how many share the blocks in that mode. None gives each block its own.

    Attributes:
        costs: seconds for a frame by block, which that sharing goes by.

    >>> from csiloop import Delay, VectorSource
    >>> source = VectorSource([1, 2, 3])
    >>> graph = Flowgraph(frames=3)
    >>> graph.connect(source, Delay(source.outputs["output"]))
    >>> sink = graph.probe("delay.output")
    >>> graph.run("inline")[sink.name]["frames"]
    array([0, 1, 2])
    """

    def __init__(
        self,
        frames: int | None = None,
        batch: int | None = None,
        seed: int = 0,
        settings: Mapping[str, Any] | None = None,
        processes: int | None = None,
    ) -> None:
        self.frames, self.batch, self.seed = frames, batch, seed
        self.processes = processes
        self.costs: dict[str, float] = {}
        self.settings = dict(settings or {})
        self.blocks: dict[str, Block] = {}
        self.edges: list[Edge] = []

    def connect(self, *chain: Block | PortName) -> None:
        """Connect each item to the next. An output may feed many inputs.

        An item is `block["port"]`, or a block, which stands for its first input or output.
        """
        if len(chain) < 2:
            raise InputError("connect needs at least two blocks or ports")
        for upstream, downstream in itertools.pairwise(chain):
            if isinstance(upstream, ZmqSource):
                upstream.adopt(_port(downstream, "input"))
            if isinstance(downstream, ZmqSink):
                downstream.adopt(_port(upstream, "output"))
            edge = Edge(_end(upstream, "output"), _end(downstream, "input"))
            _check_types(edge)
            for other in self.edges:
                if other.target == edge.target:
                    raise InputError(
                        f"cannot connect {edge.source} to {edge.target}: {other.source} feeds it"
                    )
            self._add(edge.source.block)
            self._add(edge.target.block)
            self.edges.append(edge)

    def replace(self, name: str, block: Block) -> None:
        """Swap a block for one with the same ports. It takes over the name, noise and side."""
        old = self[name]

        def moved(end: PortName, side: str) -> PortName:
            return _end(PortName(block, end.port), side) if end.block is old else end

        edges = [Edge(moved(e.source, "output"), moved(e.target, "input")) for e in self.edges]
        for edge in edges:
            _check_types(edge)
        block.name, block.random = name, RandomStream(self.seed, name)
        block.side = old.side or block.side
        self.blocks[name], self.edges = block, edges

    def insert(self, before: str, block: Block) -> None:
        """Put a block, by its first input and output, before an input such as `"precoder.csit"`."""
        edges = {edge.name: edge for edge in self.edges}
        if before not in edges:
            raise unknown("connected input", before, edges)
        old = edges[before]
        new = [Edge(old.source, _end(block, "input")), Edge(_end(block, "output"), old.target)]
        for edge in new:
            _check_types(edge)
        self._add(block)
        self.edges = [edge for edge in self.edges if edge is not old] + new

    def probe(self, output: str | PortName) -> VectorSink:
        """Attach a sink to an output such as `"precoder.beams"`, to get its frames back."""
        if isinstance(output, str):
            block, _, port = output.partition(".")
            output = self[block][port] if port else _end(self[block], "output")
        source = _end(output, "output")
        sink = VectorSink(source.block.outputs[source.port], f"{source.block.name}_{source.port}")
        self.connect(source, sink)
        return sink

    def __getitem__(self, name: str) -> Block:
        if name not in self.blocks:
            raise unknown("block", name, self.blocks)
        return self.blocks[name]

    def run(
        self,
        mode: str = "processes",
        *,
        external: Collection[str] = (),
        network: Network | None = None,
        watch: Watcher | None = None,
    ) -> Report:
        """Run the whole graph: in this process (`inline`), or in `processes` of its own.

        Args:
            external: blocks that some other program stands in for, each as a part of that name.
            watch: called about ten times a second with the run's counters.

        Raises:
            RunError: a block failed, was killed or fell silent.
            Interrupted: on Ctrl-C, with the results so far.
        """
        if mode not in MODES:
            raise unknown("mode", mode, MODES)
        if any(isinstance(block, Socket) for block in self.blocks.values()):
            raise InputError("a flowgraph with a ZmqSink or ZmqSource is one part; use run_part")
        outside = {self[name].name for name in external}
        if mode == "inline":
            placement = {name: name if name in outside else "main" for name in self.blocks}
            return _run_here("main", self._plan(placement, network or Network(), outside), watch)
        placement = self._in_processes(outside)
        network = network or Network()
        with private_folder() as (address, remove_sockets):
            if not (network.address or outside):
                network = dataclasses.replace(network, address=address)
            plan = self._plan(placement, network, outside)
            ours = [block for block in plan.blocks if block.name not in outside]
            parts = list(dict.fromkeys(placement[block.name] for block in ours))

            def execute(status: Status, each_pass: Callable[[], None]) -> Results:
                return supervise(plan, parts, status, each_pass, remove_sockets)

            return launch(ours, execute, watch)

    def run_part(
        self,
        part: str,
        placement: Mapping[str, str],
        *,
        network: Network | None = None,
        watch: Watcher | None = None,
    ) -> Report:
        """Run, in this process, the blocks that `placement` (block name to part) puts in `part`.

        The other parts are started elsewhere with the same graph, in any order.
        """
        return _run_here(part, self._plan(placement, network or Network()), watch)

    def _add(self, block: Block) -> None:
        if self.blocks.setdefault(block.name, block) is not block:
            raise InputError(f"two blocks are named '{block.name}'; give one another name")

    def _in_processes(self, outside: Collection[str]) -> dict[str, str]:
        if self.processes is None:
            return {name: name for name in self.blocks}
        if not isinstance(self.processes, numbers.Integral) or self.processes < 1:
            raise InputError(f"processes is {self.processes!r}; give a whole number from 1 on")
        if outside:
            raise InputError(
                "an outside program finds its neighbours by their names, so each needs a process "
                "of its own; leave out --processes or --external"
            )
        order = running_order(self.blocks, self.edges)
        batch = batch_size(self.blocks, self.edges, self.batch, self.processes)
        return group_blocks(order, self.edges, self.costs, self.processes, batch)

    def _plan(
        self, placement: Mapping[str, str], network: Network, stand_ins: Collection[str] = ()
    ) -> Plan:
        blocks, edges, placement = dict(self.blocks), list(self.edges), dict(placement)
        for index, block in enumerate(self.blocks.values()):
            if isinstance(block, Socket):
                far, edge = block.crossing(f"_far_{index}")
                blocks[far.name], placement[far.name] = far, block.part
                edges.append(edge)
        order = running_order(blocks, edges)
        for name in blocks:
            if not NAME_PATTERN.fullmatch(placement.get(name, "")):
                raise InputError(f"block '{name}' needs a part, named with letters, digits or _")
        if self.frames is not None and self.frames < 1:
            raise InputError(f"a run needs at least 1 frame, not {self.frames}")
        parts = {placement[name] for name in blocks}
        return Plan(
            blocks=order,
            edges=edges,
            placement={name: placement[name] for name in blocks},
            endpoints=network.endpoints(parts) if len(parts) > 1 else {},
            keys=Keys.load(network.keys) if network.keys else None,
            timeout=network.timeout,
            frames=self.frames,
            batch=batch_size(self.blocks, self.edges, self.batch, len(parts)),
            seed=self.seed,
            settings={"frames": self.frames, "seed": self.seed} | self.settings,
            stand_ins=frozenset(stand_ins),
        )


def _run_here(part: str, plan: Plan, watch: Watcher | None) -> Report:
    if part not in plan.placement.values():
        raise unknown("part", part, sorted(set(plan.placement.values())))

    def execute(status: Status, each_pass: Callable[[], None]) -> Results:
        return Scheduler(plan, part, status).run(lambda: None, each_pass)

    return launch(plan.blocks_of(part), execute, watch)


def _end(item: Block | PortName, side: str) -> PortName:
    block = item if isinstance(item, Block) else item.block
    ports: dict[str, Port] = getattr(block, f"{side}s")
    if not ports:
        raise InputError(f"block '{block.name}' has no {side}")
    port = next(iter(ports)) if isinstance(item, Block) else item.port
    if port not in ports:
        raise InputError(f"block '{block.name}' has no {side} '{port}', only {', '.join(ports)}")
    return PortName(block, port)


def _port(item: Block | PortName, side: str) -> Port:
    block, port = _end(item, side)
    return getattr(block, f"{side}s")[port]


def _check_types(edge: Edge) -> None:
    wanted = edge.target.block.inputs[edge.target.port]
    if edge.port != wanted:
        raise InputError(
            f"cannot connect {edge.source}, which gives {edge.port}, "
            f"to {edge.target}, which takes {wanted}"
        )
