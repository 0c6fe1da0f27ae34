"""Telling whether a stored point still is what its settings would give.

Settings name a user's code, but not the weights that it loads or the modules that it imports.
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.code_digest import code_digest
from csiloop.digests import digest_of_named
from csiloop.feedback.registry import is_built_in
from csiloop.loop.beams import Tuning
from csiloop.loop.choices import has_a_choice
from csiloop.loop.design import Design
from csiloop.loop.wiring import wire_downlink
from csiloop.usercode import option_texts, split_options, split_swap

_PROBED_FRAMES = 4
# Another processor rounds differently.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Fingerprint:
    """What a point depends on beside its settings.

    Attributes:
        frames: as the channel settled them.
        files: the digests of the files and folders that options name, by default too.
        code: a digest of the user's bytecode, by the Python that it is for.
        probe: what the meters show of the first frames, if any code is the user's.
    """

    frames: int
    files: list[str]
    code: dict[str, list[str]]
    probe: list[float]

    @classmethod
    def of(cls, design: Design) -> "Fingerprint":
        scenario = design.scenario
        makers: list[Any] = [design.scheme_class, *(swap.function for swap in design.swaps)]
        texts = [scenario.scheme, *(split_swap(swap)[1] for swap in scenario.swap or ())]
        files = [
            digest
            for maker, text in zip(makers, texts, strict=True)
            for value in option_texts(maker, split_options(text)[1]).values()
            if (digest := digest_of_named(value))
        ]
        own = makers[is_built_in(scenario.scheme) :]
        code = {sys.implementation.cache_tag: [code_digest(maker) for maker in own]}
        return cls(scenario.frames, files, code, _probe(design) if own else [])

    def matches(self, stored: dict[str, Any]) -> bool:
        return (
            (self.frames, self.files) == (stored["frames"], stored["files"])
            and all(stored["code"].get(tag, ours) == ours for tag, ours in self.code.items())
            and self.behaves_like(stored["probe"])
        )

    def behaves_like(self, probe: list[float]) -> bool:
        return len(probe) == len(self.probe) and np.allclose(
            probe, self.probe, _ROUNDING, _ROUNDING
        )


def _probe(design: Design) -> list[float]:
    frames = min(design.scenario.frames, _PROBED_FRAMES)
    short = design.changed(scenario=design.scenario.changed(frames=frames))
    results = short.swap_blocks(wire_downlink(short, Tuning())).run("inline").results
    meter, symbol_meter = results["meter"], results.get("symbol_meter", {})
    shown = [
        *(meter.get("user_rates") or ()),
        meter.get("nmse_db"),
        symbol_meter.get("evm_percent"),
    ]
    return [value or 0.0 for value in shown]


def release_1_still_holds(design: Design) -> bool:
    """Whether to trust a point that release 1 stored. It took no fingerprint, and tuned worse."""
    scenario = design.scenario
    is_tuned = scenario.precoder == "rzf" or scenario.user_selection != "round-robin"
    is_learned = scenario.predictor != "none" or design.channel.num_frames is not None
    return not (has_a_choice(design) or is_tuned or is_learned)
