"""The one scheduler. It runs the blocks of one part, which inline is the whole graph."""

import contextlib
import logging
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csiloop.errors import InputError, RunError, one_line
from csiloop.runtime.basic import Delay, Head
from csiloop.runtime.block import Block, EndOfStream, Tag
from csiloop.runtime.keys import Keys
from csiloop.runtime.queues import FrameQueue
from csiloop.runtime.remote import PeerError, PeerInterrupted
from csiloop.runtime.status import Status
from csiloop.runtime.topology import Edge, frames_in_cycles
from csiloop.runtime.transport import Transport

Results = dict[str, dict[str, Any]]

_log = logging.getLogger("csiloop")
_POLL_SECONDS = 0.1
_BATCHES_IN_FLIGHT = 4


class StallError(RunError):
    """Nothing moved for the whole timeout."""


@dataclass(frozen=True)
class Plan:
    """A checked graph and all that its parts must agree on."""

    blocks: list[Block]
    edges: list[Edge]
    placement: dict[str, str]
    endpoints: dict[str, str]
    keys: Keys | None
    timeout: float
    frames: int | None
    batch: int
    seed: int
    settings: dict[str, Any]
    stand_ins: frozenset[str] = frozenset()

    def blocks_of(self, *parts: str) -> list[Block]:
        return [block for block in self.blocks if self.placement[block.name] in parts]


@contextlib.contextmanager
def _blaming(block: Block) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _failure(block, error) from error


def _failure(block: Block, error: Exception) -> RunError:
    cause = one_line(error)
    if not isinstance(error, InputError | RunError):
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause += f" ({Path(place.filename).name}:{place.lineno})"
    return RunError(f"block '{block.name}' failed: {cause}")


class _Node:
    """A block with its queues."""

    def __init__(self, block: Block, plan: Plan, status: Status) -> None:
        self.block = block
        self.sources: dict[str, FrameQueue] = {}
        self.targets: list[tuple[int, FrameQueue]] = []
        self.finished = False
        self.waiting_outside = False
        self._batch, self._status = plan.batch, status
        # Other blocks end when their input does. A Delay's would be longer, or a cycle.
        limited = not block.inputs or isinstance(block, Delay)
        self._limit = plan.frames if limited else block.frames if isinstance(block, Head) else None

    def step(self) -> bool:
        """Work on one batch if there are frames and room for it. Tell whether anything moved."""
        count = self._batch
        if self._limit is not None:
            count = min(count, self._limit - self.block.frame)
            if count == 0:
                return self._drain() if isinstance(self.block, Delay) else self._finish()
        rooms = [queue.room for _, queue in self.targets if not queue.closed]
        if self.targets and not rooms:
            return self._finish()
        for queue in self.sources.values():
            if queue.ended and not queue.available:
                return self._finish()
            count = min(count, queue.available)
        count = min([count, *rooms])
        self.waiting_outside = False
        return count > 0 and self._fire(count)

    def _fire(self, count: int) -> bool:
        block, first_frame = self.block, self.block.frame
        inputs, tags = {}, list[Tag]()
        for port, queue in self.sources.items():
            inputs[port], found = queue.take(count)
            tags += [tag for tag in found if tag not in tags]
        began, began_busy = time.monotonic(), time.thread_time()
        try:
            outputs = block.process(inputs, count, tags)
        except EndOfStream:
            return self._finish()
        except Exception as error:
            raise _failure(block, error) from error
        if block.frame == first_frame:
            self.waiting_outside = True
            return False
        busy = time.thread_time() - began_busy
        self._status.record(block.name, block.frame, began, time.monotonic(), busy)
        for index, queue in self.targets:
            if len(outputs[index]):
                # Queues keep the array itself, so a block that reused it would corrupt them.
                outputs[index].flags.writeable = False
                queue.put(outputs[index], block.tags)
        return True

    def _drain(self) -> bool:
        """Discard a Delay's surplus. Closing would cut upstream short, by chance of timing."""
        moved = False
        for _, queue in self.targets:
            if not queue.ended:
                queue.end()
                moved = True
        for queue in self.sources.values():
            if queue.available:
                queue.take(queue.available)
                moved = True
        return self._finish() if all(queue.ended for queue in self.sources.values()) else moved

    def _finish(self) -> bool:
        self.finished = True
        with _blaming(self.block):
            self.block.finish()
        for queue in self.sources.values():
            queue.close()
        for _, queue in self.targets:
            queue.end()
        return True


class Scheduler:
    """Fires each block of a part whenever it has frames on every input and room on every output."""

    def __init__(self, plan: Plan, part: str, status: Status) -> None:
        self._plan, self._part, self._status = plan, part, status
        self._nodes = {block.name: _Node(block, plan, status) for block in plan.blocks_of(part)}
        self._transport = Transport(part, plan.endpoints, plan.keys, plan.settings)

    def run(self, when_bound: Callable[[], None], each_pass: Callable[[], None]) -> Results:
        """Run to the end of the stream, or until the status asks to stop."""
        with self._transport:
            try:
                if self._plan.endpoints:
                    self._transport.open()
                self._make_queues()
                with contextlib.ExitStack() as started:
                    for node in self._nodes.values():
                        with _blaming(node.block):
                            node.block.reset(self._plan.seed)
                        started.callback(self._stop, node.block)
                    when_bound()
                    self._transport.connect()
                    self._stream(each_pass)
            except BaseException as error:
                self._transport.report(one_line(error))
                raise
        results = {}
        for name, node in self._nodes.items():
            with _blaming(node.block):
                results[name] = node.block.result()
        return results

    @staticmethod
    def _stop(block: Block) -> None:
        with _blaming(block):
            block.stop()

    def _make_queues(self) -> None:
        plan = self._plan
        # A source that feeds both ends of a cycle must be able to run a whole round ahead. Twice,
        # because credit comes back only when half of a queue is free.
        slack = 2 * frames_in_cycles({block.name: block for block in plan.blocks}, plan.edges)
        for edge in plan.edges:
            source, target = edge.source.block, edge.target.block
            initial = target.initial if isinstance(target, Delay) else None
            num_primed = 0 if initial is None else len(initial)
            capacity = _BATCHES_IN_FLIGHT * plan.batch + slack
            queue: FrameQueue
            if source.name in self._nodes and target.name in self._nodes:
                queue = FrameQueue(capacity)
            elif source.name in self._nodes:
                queue = self._transport.add_outlet(edge, plan.batch, plan.placement[target.name])
            elif target.name in self._nodes:
                peer = plan.placement[source.name]
                queue = self._transport.add_inlet(edge, capacity, num_primed, peer)
                queue.refuses_nan = source.name in plan.stand_ins
            else:
                continue
            if source.name in self._nodes:
                index = list(source.outputs).index(edge.source.port)
                self._nodes[source.name].targets.append((index, queue))
            if target.name in self._nodes:
                self._nodes[target.name].sources[edge.target.port] = queue
                if initial is not None:
                    queue.prime(initial)

    def _stream(self, each_pass: Callable[[], None]) -> None:
        transport, nodes = self._transport, list(self._nodes.values())
        greeted = False
        # Counted in polls, not by the clock, so that suspending a whole run is no stall.
        idle_polls = 0
        while nodes or any(not outlet.closed for outlet in transport.outlets.values()):
            if self._status.stopping:
                transport.report(f"part '{self._part}' was interrupted", interrupted=True)
                return
            greeted = greeted or not transport.absent_peers()
            moved = greeted and any([node.step() for node in nodes])  # noqa: C419
            nodes = [node for node in nodes if not node.finished]
            # Such a source has done its own waiting, and keeps its own timeout.
            moved = moved or any(node.waiting_outside for node in nodes)
            if self._plan.endpoints:
                try:
                    moved |= transport.poll(0.0 if moved else _POLL_SECONDS)
                except PeerInterrupted:
                    self._status.stop()
                except PeerError:
                    if not self._status.stopping:
                        raise
            elif not moved:
                stuck = ", ".join(node.block.name for node in nodes)
                raise RunError(f"the blocks {stuck} wait for each other; lengthen the Delay")
            idle_polls = 0 if moved else idle_polls + 1
            if idle_polls:
                self._while_idle(idle_polls)
            each_pass()

    def _while_idle(self, idle_polls: int) -> None:
        transport = self._transport
        absent = transport.absent_peers()
        if idle_polls * _POLL_SECONDS >= self._plan.timeout:
            cure = "start it with the same address and keys" if absent else "look at that part"
            raise StallError(
                f"part '{self._part}' waited {self._plan.timeout:g} s for "
                f"{transport.describe(*(absent or transport.awaited_peers()))}; "
                f"{cure}, or raise --timeout"
            )
        if absent and idle_polls == round(2 / _POLL_SECONDS):
            _log.warning("'%s' is waiting for %s", self._part, transport.describe(*absent))
        if idle_polls % 5 == 0:
            transport.ping()
