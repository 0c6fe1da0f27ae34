"""A channel of TR 38.901, in which each user has a geometry of its own."""

import dataclasses
import functools
from typing import Any

import numpy as np

from csiloop.channel.geometric.cell import NAMES, Cell, default_downtilt_deg
from csiloop.channel.geometric.panel import Panel
from csiloop.channel.geometric.sector import SITES
from csiloop.channel.geometric.source import DropSource
from csiloop.channel.grid import Grid
from csiloop.channel.interface import SPEED_OF_LIGHT, Ageing, Channel, frame_doppler
from csiloop.channel.learning import rows_per_draw, statistics_of
from csiloop.channel.statistics import ChannelStatistics
from csiloop.errors import InputError
from csiloop.runtime.block import Block
from csiloop.runtime.random import RandomStream, training_seed
from csiloop.scenario import Scenario, flag

#: A moving user is scored over this many reports. Drops differ far more than one drop's frames do.
REPORTS_PER_DROP = 20
_LEARNED_DROPS = 1024
_VALUES_AT_ONCE = 2**22


class GeometricChannel(Channel):
    title = "a TR 38.901 model such as uma"
    own_settings = (
        *("array", "array_spacing", "downtilt_deg", "site_distance_m", "bearings"),
        *("delay_spread_ns", "pulse", "normalize_channel", "occupied_subcarriers"),
        *("user_gains_db", "doppler", "speed_kmh"),
    )
    taps_wrap = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario := scenario.changed(**_settled(scenario)))
        self.grid = Grid.occupying(scenario.subcarriers, scenario.occupied_subcarriers)
        self.num_taps = scenario.subcarriers
        self._spacing_hz = scenario.sample_rate / scenario.subcarriers
        self._cell = Cell(
            scenario.channel or "",
            Panel(*scenario.array_shape, _spacing(scenario)),
            scenario.user_antennas or 1,
            (scenario.carrier_ghz or 0) * 1e9,
            scenario.downtilt_deg or 0.0,
            scenario.site_distance_m or 0.0,
            scenario.delay_spread_ns and scenario.delay_spread_ns * 1e-9,
            scenario.bearings or "random",
            speed_m_s=0.0,
        )

    @staticmethod
    def claims(name: str) -> bool:
        return _model_name(name) in NAMES

    @staticmethod
    def catalogue() -> dict[str, str]:
        return dict(NAMES)

    @property
    def statistics(self) -> ChannelStatistics:
        sizes = self.scenario.subcarriers, self.scenario.occupied_subcarriers
        return _cell_statistics(self._cell, *sizes, self._spacing_hz)

    def ageing(self, frame_seconds: float) -> Ageing:
        if (doppler := frame_doppler(self.scenario, frame_seconds)) is None:
            return Ageing(frame_seconds, None, None)
        drop_frames = REPORTS_PER_DROP * (self.scenario.report_period or 1)
        return Ageing(frame_seconds, doppler, doppler, drop_frames=drop_frames)

    def source(self, ageing: Ageing, with_taps: bool = True) -> Block:
        gains = self.receiver_gains or np.ones(self.scenario.num_receivers)
        return self._source(ageing, np.sqrt(gains), with_taps)

    def training_source(self, ageing: Ageing) -> Block:
        return self._source(ageing, np.ones(self._cell.user_antennas), with_taps=False)

    def _source(self, ageing: Ageing, amplitudes: Any, with_taps: bool) -> Block:
        wavelength_m = SPEED_OF_LIGHT / self._cell.carrier_hz
        speed_m_s = (ageing.doppler or 0.0) / ageing.frame_seconds * wavelength_m
        cell = dataclasses.replace(self._cell, speed_m_s=speed_m_s)
        return DropSource(cell, self.grid, self._spacing_hz, ageing, amplitudes, with_taps)

    @property
    def origin(self) -> dict[str, Any]:
        return super().origin | {"carrier_ghz": self.scenario.carrier_ghz}

    def memory_bytes(self, batch: int) -> int:
        # The covariance across tones, its eigenvectors, and their taps, in double precision.
        rank = min(self.grid.num_tones, _LEARNED_DROPS * rows_per_draw(self.grid))
        return 16 * 8 * rank * self.num_taps + 8 * _VALUES_AT_ONCE

    @property
    def warnings(self) -> list[str]:
        moving = dataclasses.replace(self._cell, speed_m_s=(self.scenario.speed_kmh or 0) / 3.6)
        found = moving.warnings(self.grid.num_tones * self._spacing_hz)
        if self._cell.bearings == "table" and self.scenario.users > 1:
            found.append(
                "all users stand at the table's angles, so their beams collide and the sum rate "
                "is not a cell's; use --bearings random or --users 1"
            )
        return found


def _model_name(given: str) -> str:
    return given.lower().replace("_", "-")


def _settled(scenario: Scenario) -> dict[str, Any]:
    """Check the settings, and return the defaults that this model gives the others."""
    name = _model_name(scenario.channel or "")
    if "pulse" in scenario.model_fields_set and scenario.pulse != "exact":
        raise InputError(f"{name} has exact delays; leave --pulse out")
    defaults: dict[str, Any] = {"carrier_ghz": 4.0}
    if name in SITES:
        unused, defaults["site_distance_m"] = "delay_spread_ns", 200.0
    else:
        unused, defaults["delay_spread_ns"] = "site_distance_m", 100.0
    if not scenario.has_default(unused):
        raise InputError(f"{flag(unused)} does not apply to {name}; leave it out")
    defaults["downtilt_deg"] = default_downtilt_deg(name, scenario.site_distance_m or 200.0)
    open_ones = {key: value for key, value in defaults.items() if scenario.has_default(key)}
    return open_ones | {"channel": name, "pulse": "exact"}


def _spacing(scenario: Scenario) -> tuple[float, float]:
    spacing = scenario.array_spacing or (0.5, 0.5)
    if len(spacing) != 2:
        raise InputError("--array-spacing takes two numbers of wavelengths; write it like 0.5,0.8")
    return spacing[0], spacing[1]


@functools.lru_cache(maxsize=4)
def _cell_statistics(
    cell: Cell, fft_size: int, num_tones: int | None, spacing_hz: float
) -> ChannelStatistics:
    """Of the whole cell, from training draws. They say nothing of any one user."""
    grid, random = Grid.occupying(fft_size, num_tones), RandomStream(training_seed(), "statistics")
    at_once = max(
        _VALUES_AT_ONCE // (cell.user_antennas * cell.panel.num_ports * grid.num_tones), 1
    )

    def draws(first: int) -> Any:
        count = min(at_once, _LEARNED_DROPS - first)
        found = cell.drop(random.seek(first), count, 1).responses(
            spacing_hz * grid.frequencies, [0.0]
        )
        return found[np.arange(count), 0, 0, np.arange(first, first + count) % cell.user_antennas]

    return statistics_of(grid, map(draws, range(0, _LEARNED_DROPS, at_once)))
