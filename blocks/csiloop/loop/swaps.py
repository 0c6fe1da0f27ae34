"""`--swap`: users' own blocks in the standard flowgraphs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError, RunError
from csiloop.runtime.block import Block, Tag
from csiloop.runtime.graph import Flowgraph
from csiloop.scenario import Scenario
from csiloop.usercode import (
    Sources,
    converted,
    guarded,
    load_member,
    options_of,
    split_options,
    split_swap,
)

# The rate is scored from the beams and the true channel, so it cannot show these.
_DATA_PATH = ("data", "data_modulator", "data_channel", "data_demodulator", "symbol_meter")


class UnfitSwapError(InputError):
    """The flowgraph has no such block, or has it with other ports."""


@dataclass(frozen=True)
class Swap:
    """`function(system, **options)` makes the block that takes the place of `block`."""

    block: str
    label: str
    function: Callable[..., Any]
    options: dict[str, Any]

    def apply(self, graph: Flowgraph, system: object) -> None:
        try:
            stock = graph[self.block]
        except InputError as error:
            raise UnfitSwapError(
                f"{self.label}: {error} (csiloop graph shows this scenario's)"
            ) from None
        given = self.options | ({"stock": stock} if "stock" in options_of(self.function) else {})
        mine = guarded(self.label, lambda: self.function(system, **given))
        if not isinstance(mine, Block) or not hasattr(mine, "inputs"):
            raise InputError(
                f"{self.label} returned {type(mine).__name__}; "
                "return a csiloop.Block that has called super().__init__"
            )
        read = {edge.source.port for edge in graph.edges if edge.source.block is stock}
        if mine.inputs != stock.inputs or any(
            mine.outputs.get(p) != stock.outputs[p] for p in read
        ):
            raise UnfitSwapError(
                f"{self.label} has {_ports(mine)}, and this scenario needs {_ports(stock)}; "
                "take the sizes from the function's argument `stock`"
            )
        _refuse_nan(mine)
        graph.replace(self.block, mine)

    @property
    def notes(self) -> list[str]:
        if self.block not in _DATA_PATH:
            return []
        return [f"the sum rate cannot show the swap of {self.block}; the measured SINR does"]

    @property
    def warnings(self) -> list[str]:
        if self.block != "fading":
            return []
        return [
            "the channel is swapped, but the statistics and training draws are still the "
            "scenario's; describe yours with --channel, or save it as a file and pass that"
        ]


def load_swaps(scenario: Scenario, sources: Sources) -> tuple[Swap, ...]:
    swaps = []
    for block, code in map(split_swap, scenario.swap or ()):
        name, given = split_options(code)
        function = load_member(code, "swap", "function", callable, sources)
        options = converted(function, name, given)
        swaps.append(Swap(block, f"--swap {block}={name}", function, options))
    return tuple(swaps)


def _refuse_nan(block: Block) -> None:
    """Blocks downstream would take the blame for it, or quantise it into a plausible number."""
    process = block.process

    def checked(inputs: dict[str, Array], num_frames: int, tags: list[Tag]) -> list[Array]:
        first_frame, outputs = block.frame, process(inputs, num_frames, tags)
        for name, values in zip(block.outputs, outputs, strict=True):
            if not (is_finite := np.isfinite(values)).all():
                frame = first_frame + np.argwhere(~is_finite)[0, 0]
                raise RunError(
                    f"its {name} holds NaN or infinity in frame {frame}; guard its divisions"
                    + ", as the CSIT is zero until a first report arrives" * ("csit" in inputs)
                )
        return outputs

    vars(block).update(process=checked)


def _ports(block: Block) -> str:
    inputs, outputs = (
        ", ".join(f"{name} {port}" for name, port in ports.items()) or "none"
        for ports in (block.inputs, block.outputs)
    )
    return f"inputs {inputs} and outputs {outputs}"
