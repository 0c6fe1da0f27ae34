"""What a point's numbers depend on, in the form that a sweep's folder stores."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from csiloop.digests import file_digest
from csiloop.scenario import PLACING, Scenario
from csiloop.usercode import code_file, split_swap

Identity = dict[str, Any]


def identities(scenarios: list[Scenario]) -> list[Identity]:
    """Defaults are left out, so new settings change nothing. A file counts by its content."""
    digest = functools.cache(file_digest)
    return [_identity(scenario, digest) for scenario in scenarios]


def channel_file(scenario: Scenario) -> Path | None:
    path = Path(scenario.channel or "").expanduser()
    return path if path.is_file() else None


def _identity(scenario: Scenario, digest: Callable[[Path], str]) -> Identity:
    def by_content(text: str) -> str:
        code = code_file(text)
        name, comma, options = text.partition(",")
        return f"{digest(code)}:{name.rpartition(':')[2]}{comma}{options}" if code else text

    settings = scenario.model_dump(mode="json", exclude_defaults=True, exclude=PLACING)
    if "scheme" in settings:
        settings["scheme"] = by_content(scenario.scheme)
    if scenario.swap:
        swaps = map(split_swap, scenario.swap)
        settings["swap"] = [f"{block}={by_content(code)}" for block, code in swaps]
    if data := channel_file(scenario):
        settings["channel"] = digest(data)
    return settings
