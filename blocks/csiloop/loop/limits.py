"""Sizes that are refused before anything is built. docs/limits.md lists them."""

import os

from csiloop.channel.interface import Channel
from csiloop.channel.kinds import open_channel
from csiloop.errors import InputError
from csiloop.precoding.prediction import PREDICTOR_ORDER
from csiloop.scenario import Scenario, flag

MAX_SIZES = {"antennas": 1024, "users": 1024, "subcarriers": 65536, "data_symbols": 10000}
#: Choosing a code means simulating it, which past this would take minutes.
MAX_CODED_CHANNEL_USES = 4096
_COMPLEX_BYTES = 8


def checked_channel(scenario: Scenario) -> Channel:
    """Open the scenario's channel, and refuse it before it learns anything if it is too large."""
    check_sizes(scenario)
    channel = open_channel(scenario)
    channel.check_taps()
    check_sizes(channel.scenario, channel)
    return channel


def check_sizes(
    scenario: Scenario, channel: Channel | None = None, channel_uses: float = 0
) -> None:
    """Refuse a scenario past the size limits, or one that cannot fit this machine's memory."""
    needed = _memory_bytes(scenario, channel, int(channel_uses))
    cost = f"about {needed / 2**30:,.1f} GiB" if needed < 2**80 else "over a yobibyte"
    for key, most in MAX_SIZES.items():
        if getattr(scenario, key) > most:
            given = f"{flag(key)} {getattr(scenario, key)}"
            if key == "antennas" and scenario.array:
                given = f"--array {scenario.array}, with {scenario.antennas} ports,"
            raise InputError(f"{given} is over the limit of {most} and would need {cost}; lower it")
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > available:
        raise InputError(
            f"this scenario would need {cost} of memory, and the machine has "
            f"{available / 2**30:.1f}; "
            "lower the sizes, or any --batch, --delay or --report-period"
            + ", or use --domain frequency"
            * (scenario.domain == "time")
        )


def _memory_bytes(scenario: Scenario, channel: Channel | None, channel_uses: int) -> int:
    users, antennas, tones = scenario.num_receivers, scenario.antennas, scenario.subcarriers
    response, num_taps = users * antennas * tones, channel.num_taps if channel else 1
    values = 8 * response + users * (antennas * num_taps + 8 * channel_uses)
    if scenario.domain == "time":
        values += 6 * (users + antennas) * (antennas + scenario.data_symbols) * tones
    if scenario.num_receivers > scenario.users:
        # What each antenna hears of each beam, a few times over and in double precision.
        values += 12 * users * scenario.num_layers * tones
    batch = min(scenario.batch or 1, scenario.frames)
    # Between processes, each edge holds a few batches.
    streaming = values * batch * (4 if scenario.mode == "processes" else 1)
    is_predicted = scenario.predictor != "none"
    # The predictor copies its past with each batch.
    remembered = scenario.delay + 2 * PREDICTOR_ORDER * (scenario.report_period or 1) * is_predicted
    streaming += remembered * response
    design = 4 * antennas * (antennas * tones + channel_uses)
    return _COMPLEX_BYTES * (streaming + design) + (channel.memory_bytes(batch) if channel else 0)
