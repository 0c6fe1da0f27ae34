"""From settings with lists and ranges to the points of a sweep."""

import itertools
import math
import re
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from csiloop.errors import InputError, RunError, UnfitSchemeError, unknown
from csiloop.loop.swaps import UnfitSwapError
from csiloop.loop.working_out import work_out
from csiloop.scenario import Scenario, choices, flag, is_numeric, override
from csiloop.study.sweep.fingerprint import Fingerprint, release_1_still_holds
from csiloop.usercode import split_swap

MAX_POINTS = 10_000
# Their values hold commas, so several are given as a list.
_REPEATED = ("scheme", "channel", "swap")


@dataclass(frozen=True)
class Point:
    """One run of a sweep.

    Attributes:
        values: the swept settings, apart from the contender.
        skipped: why the point cannot run, if the scheme or a swap does not fit it.
        lacks_block: it is a swap that does not fit.
        design: the same text for two points whose budgets buy the same message.
    """

    scenario: Scenario
    values: dict[str, Any]
    interval_doppler: float | None = None
    skipped: str | None = None
    lacks_block: bool = False
    design: str | None = None
    fingerprint: Fingerprint | None = None
    trusts_release_1: bool = True

    def still_gives(self, outcome: dict[str, Any]) -> bool:
        if self.fingerprint and "fingerprint" in outcome:
            return self.fingerprint.matches(outcome["fingerprint"])
        return self.trusts_release_1


@dataclass(frozen=True)
class Contender:
    """A scheme with its swapped blocks: what one curve of a sweep shows."""

    scheme: str
    swap: tuple[str, ...] | None

    @property
    def label(self) -> str:
        short = [re.sub(r"[^=,]*/", "", text) for text in (self.scheme, *(self.swap or ()))]
        return " with ".join(short)


@dataclass(frozen=True)
class SweepPlan:
    """All the points, with the contenders next to each other at each set of values."""

    axes: dict[str, list[Any]]
    contenders: list[Contender]
    points: list[Point]
    target_ci: float | None

    @property
    def has_swaps(self) -> bool:
        return any(contender.swap for contender in self.contenders)


def plan_sweep(settings: Mapping[str, Any], target_ci: float | None = None) -> SweepPlan:
    """Check every point before any runs."""
    if target_ci is not None and not 0 < target_ci < math.inf:
        raise InputError("--target-ci must be a positive number of bit/s/Hz")
    listed = {key: _values(key, value) for key, value in settings.items() if value is not None}
    contenders = _contenders(listed.pop("scheme", [Scenario().scheme]), listed.pop("swap", []))
    if (count := len(contenders) * math.prod(map(len, listed.values()))) > MAX_POINTS:
        raise InputError(
            f"the sweep has {count:,} points, and the limit is {MAX_POINTS:,}; take larger steps"
        )
    swept = [key for key in Scenario.model_fields if len(listed.get(key, ())) > 1]
    fixed = override({"mode": "inline"}, {key: values[0] for key, values in listed.items()})
    scenarios = [
        Scenario(**fixed | dict(zip(swept, values, strict=True)) | vars(contender))
        for values in itertools.product(*(listed[key] for key in swept))
        for contender in contenders
    ]
    axes = {key: list(dict.fromkeys(getattr(each, key) for each in scenarios)) for key in swept}
    for key, distinct in axes.items():
        _check_distinct(key, listed[key], distinct)
    points = [_point(scenario, swept, shortcut=True) for scenario in scenarios]
    if unfit := sum(point.lacks_block for point in points):
        # The user's block may need waveforms, and what it is compared with should have them too.
        with_waveforms = [_point(scenario, swept, shortcut=False) for scenario in scenarios]
        if sum(point.lacks_block for point in with_waveforms) < unfit:
            points = with_waveforms
    for place in range(len(contenders)):
        if all(point.lacks_block for point in points[place :: len(contenders)]):
            raise InputError(points[place].skipped)
    return SweepPlan(axes, contenders, points, target_ci)


def _contenders(schemes: list[Any], swaps: list[str]) -> list[Contender]:
    """Swaps of one block are compared with each other, and those of different blocks combined."""
    by_block: dict[str, list[str]] = {}
    for block, code in map(split_swap, swaps):
        by_block.setdefault(block, []).append(f"{block}={code}")
    names = [str(scheme).strip() for scheme in schemes]
    for key, values in (("scheme", names), *(("swap", each) for each in by_block.values())):
        _check_distinct(key, values, set(values))
    return [
        Contender(name, Scenario(swap=together).swap)
        for name in names
        for together in itertools.product(*by_block.values())
    ]


def _check_distinct(key: str, given: Sized, distinct: Sized) -> None:
    if len(distinct) < len(given):
        raise InputError(f"{flag(key)} has a value twice; give each once")


def _point(scenario: Scenario, swept: list[str], shortcut: bool) -> Point:
    values = {key: getattr(scenario, key) for key in swept}
    # The shortcut gives the same rates, unless a short prefix is what the user is studying.
    is_free = shortcut and "domain" not in scenario.model_fields_set
    chosen = scenario.changed(domain="frequency") if is_free else scenario
    try:
        design = work_out(chosen)
    except UnfitSchemeError as error:
        return Point(chosen, values, skipped=str(error))
    if is_free and not design.prefix_covers_channel:
        return _point(scenario, swept, shortcut=False)
    try:
        fingerprint = Fingerprint.of(design)
    except UnfitSwapError as error:
        return Point(chosen, values, skipped=str(error), lacks_block=True)
    except RunError as error:
        raise RunError(f"{scenario.scheme}: {error}") from error
    return Point(
        chosen,
        values,
        design.interval_doppler,
        design=f"{design.scheme.message} {design.scheme.details}",
        fingerprint=fingerprint,
        trusts_release_1=release_1_still_holds(design),
    )


def _values(key: str, value: Any) -> list[Any]:
    if key not in Scenario.model_fields:
        raise unknown("setting", key, Scenario.model_fields)
    if not (is_numeric(key) or choices(key) or key in _REPEATED):
        return [value]
    items = (
        [value] if isinstance(value, str | Path) or not hasattr(value, "__iter__") else list(value)
    )
    if not items:
        raise InputError(f"{flag(key)} is an empty list; give it a value")
    if key in _REPEATED:
        return items
    pieces = [
        piece for item in items for piece in (_split(item) if isinstance(item, str) else [item])
    ]
    return [
        each for piece in pieces for each in (_range(key, piece) if ":" in str(piece) else [piece])
    ]


def _split(text: str) -> list[str]:
    return text.replace(",", ".").split(";") if ";" in text else text.split(",")


def _range(key: str, text: str) -> list[str]:
    """Expand FIRST:LAST[:STEP], in decimals so that 0:0.3:0.1 ends at 0.3.

    >>> _range("doppler", "0:0.3:0.1")
    ['0.0', '0.1', '0.2', '0.3']
    """
    try:
        first, last, step = map(Decimal, text.split(":") + ["1"] * (text.count(":") == 1))
        count = math.floor((last - first) / step) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if count > MAX_POINTS:
        raise InputError(f"{flag(key)} {text} has over {MAX_POINTS:,} points; take larger steps")
    if count < 1:
        raise InputError(
            f"{flag(key)} {text} gives no usable range; write FIRST:LAST:STEP, such as 2:12:2"
        )
    return [f"{first + index * step:f}" for index in range(count)]
