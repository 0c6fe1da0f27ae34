"""A scenario worked out: everything that is fixed before the first frame."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from csiloop.arrays import Array
from csiloop.channel.interface import Ageing, Channel, Findings
from csiloop.channel.statistics import ChannelStatistics
from csiloop.decibels import from_db
from csiloop.feedback.scheme import Scheme
from csiloop.loop.caveats import notes_on, warnings_on
from csiloop.loop.delivery import Continuous, FrameByFrame
from csiloop.loop.reported import Reported
from csiloop.loop.swaps import Swap
from csiloop.loop.uplink import Uplink
from csiloop.precoding.prediction import PREDICTOR_ORDER
from csiloop.precoding.selection import FAIRNESS_WINDOW
from csiloop.runtime.block import Block
from csiloop.runtime.graph import Flowgraph
from csiloop.scenario import Scenario
from csiloop.scoring import Scoring
from csiloop.sdr.framing import FrameFormat

_DEFAULT_PREFIX = 16


@dataclass(frozen=True, eq=False)
class Design:
    """What a flowgraph is wired from. `System` is its public form.

    Attributes:
        seed: the scenario's, or for a run on training draws one that no scenario can have.
    """

    scenario: Scenario
    channel: Channel
    ageing: Ageing
    reported: Reported
    delivery: FrameByFrame
    scheme_class: type[Scheme]
    uplink: Uplink
    swaps: tuple[Swap, ...]
    seed: int

    def changed(self, **parts: Any) -> "Design":
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return Design(**fields | parts)

    def swap_blocks(self, graph: Flowgraph, where_present: bool = False) -> Flowgraph:
        """Put the user's blocks in. Their functions see the stock loop, so they may build it."""
        stock = self.changed(scenario=self.scenario.changed(swap=None), swaps=())
        for swap in self.swaps:
            if swap.block in graph.blocks or not where_present:
                swap.apply(graph, stock)
        return graph

    def source(self) -> Block:
        of_the_scheme = self.scheme.warm_up * self.report_period
        starts_afresh = self.ageing.drop_frames or self.channel.draws_again
        lead_frames = self.warm_up if starts_afresh else of_the_scheme
        ageing = dataclasses.replace(self.ageing, lead_frames=lead_frames)
        return self.channel.source(ageing, with_taps=self.scenario.domain == "time")

    def has_swapped(self, *blocks: str) -> bool:
        return any(swap.block in blocks for swap in self.swaps)

    @property
    def statistics(self) -> ChannelStatistics:
        return self.channel.statistics

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The shape of the CSIT: all the users' layers, antennas and occupied subcarriers."""
        return self.scenario.num_layers, self.scenario.antennas, self.channel.grid.num_tones

    @property
    def combines(self) -> bool:
        """Whether the terminals have several antennas."""
        return (self.scenario.user_antennas or 1) > 1

    @property
    def scheme(self) -> Scheme:
        return self.uplink.scheme

    @property
    def snr(self) -> float:
        return from_db(self.scenario.snr_db)

    @property
    def doppler(self) -> float | None:
        return self.ageing.doppler

    @property
    def cyclic_prefix(self) -> int:
        return self.scenario.cyclic_prefix or 0

    @property
    def frame_format(self) -> FrameFormat:
        return frame_format(self.channel)

    @property
    def is_stream(self) -> bool:
        return isinstance(self.delivery, Continuous)

    @property
    def warm_up(self) -> int:
        scenario = self.scenario
        frames = (
            scenario.delay
            + self.delivery.settling_frames
            + self.scheme.warm_up * self.report_period
            + (PREDICTOR_ORDER - 1) * self.report_period * (scenario.predictor == "wiener")
            + FAIRNESS_WINDOW * (scenario.user_selection == "proportional-fair")
        )
        # Each drop begins with a report.
        return frames + (-frames % self.report_period if self.ageing.drop_frames else 0)

    @property
    def scoring(self) -> Scoring:
        scored = self.ageing.drop_frames
        return Scoring(self.warm_up, scored and self.warm_up + scored)

    @property
    def report_period(self) -> int:
        return self.scenario.report_period or 1

    @property
    def cycle(self) -> int:
        """Frames after which the reports, and a rota of unequal users, repeat; or a drop's."""
        if self.ageing.drop_frames:
            return self.ageing.drop_frames
        layers, rota = self.scenario.num_layers, 1
        if self.reported.gains and self.scenario.user_selection == "round-robin":
            rota = layers // math.gcd(layers, min(layers, self.scenario.antennas))
        return math.lcm(rota, self.report_period)

    @property
    def selects_users(self) -> bool:
        scenario = self.scenario
        is_crowded = scenario.num_layers > scenario.antennas
        return is_crowded or scenario.user_selection != "round-robin" or self.presence is not None

    @property
    def presence(self) -> Array | None:
        """[frame, user * layer]: who is there to be served, unless that is always everyone."""
        is_there = self.channel.presence(self.scenario.frames + self.warm_up)
        if is_there is None or self.has_swapped("fading"):
            return None
        return is_there.repeat(self.scenario.rank or 1, axis=1)

    @property
    def fresh_frames(self) -> int | None:
        """The frames after which the same users are drawn again, if they ever are."""
        if not self.channel.draws_again or self.has_swapped("fading"):
            return None
        self.channel.check_frames(self.scenario.frames)
        return self.channel.num_frames

    @property
    def findings(self) -> Findings:
        # Where users are drawn, the warm-up has a pass of its own.
        return self.channel.findings(self.scenario.frames + self.warm_up * (not self.fresh_frames))

    @property
    def prefix_covers_channel(self) -> bool:
        return self.cyclic_prefix >= self.channel.num_taps - 1

    @property
    def interval_doppler(self) -> float | None:
        """How the frames' rates are correlated, as `Series.half_width` takes it."""
        if self.ageing.drop_frames or self.fresh_frames:
            return None
        if self.ageing.is_independent and (self.warm_up or self.has_swapped("fading")):
            return math.inf
        return self.ageing.interval_doppler

    @property
    def notes(self) -> list[str]:
        return notes_on(self)

    @property
    def warnings(self) -> list[str]:
        return warnings_on(self)


def frame_format(channel: Channel) -> FrameFormat:
    """The waveform of the channel's scenario. By default its prefix covers the channel."""
    scenario = channel.scenario
    prefix = scenario.cyclic_prefix
    if prefix is None:
        prefix = max(min(_DEFAULT_PREFIX, scenario.subcarriers), channel.num_taps - 1)
    snr = from_db(scenario.snr_db)
    return FrameFormat(channel.grid, prefix, scenario.antennas, scenario.data_symbols, snr)
