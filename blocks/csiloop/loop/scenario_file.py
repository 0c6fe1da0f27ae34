"""Scenario files: TOML whose keys are the flags' names, or the JSON of an earlier run."""

import difflib
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from csiloop.errors import InputError, unknown
from csiloop.scenario import Scenario
from csiloop.textfiles import read_text
from csiloop.usercode import code_file, relocated, split_swap

#: A file may state `format = 1`. One that states none is of format 1.
FORMAT = 1
_FILLED = "filled_settings"


def read_settings(path: Path) -> dict[str, Any]:
    """Return a file's settings, unchecked. Paths in it are taken from the file's own folder."""
    text = read_text(path)
    table = _normal_keys(
        path, _parse_json(path, text) if text.lstrip().startswith("{") else _parse_toml(path, text)
    )
    if not table:
        raise InputError(f"{path} holds no settings; write some, such as snr_db = 10")
    if isinstance(table.get("scenario"), dict):
        beside = table.keys() - {"scenario", "format"}
        if beside and "version" not in table:
            raise InputError(f"{path} has {min(beside)} outside [scenario]; move it in")
        settings = _normal_keys(path, table["scenario"])
        given = _as_given(settings, table) if "version" in table else settings
        table = {"format": table.get("format", FORMAT)} | given
    if (version := table.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
        raise InputError(
            f"{path} has format {version!r}, and this csiloop reads {FORMAT}; upgrade it"
        )
    for key, value in table.items():
        if key not in Scenario.model_fields:
            raise InputError(f"{path}: {unknown('setting', key, Scenario.model_fields)}")
        if "\ufffd" in str(value):
            raise InputError(f"{path}: {key} is in an unknown code page; save the file as UTF-8")
    for key in table.keys() & {"scheme", "channel", "swap"}:
        moved = [_beside(path, item) for item in _items(table[key])]
        table[key] = moved if isinstance(table[key], list) else moved[0]
    return table


def with_filled_settings(result: dict[str, Any], given: Scenario) -> dict[str, Any]:
    """Note in a result which of its settings were not given, so that they can follow anew."""
    settings = result["scenario"]
    filled = {key: value for key, value in settings.items() if key not in given.model_fields_set}
    return result | {_FILLED: filled}


def _as_given(settings: dict[str, Any], result: dict[str, Any]) -> dict[str, Any]:
    """Drop a result's settings that were filled in, unless they have been edited since."""
    filled = result.get(_FILLED)
    if not isinstance(filled, dict):
        # With no record, these are the values that the two would have followed to.
        is_short = "cyclic prefix" in str(result.get("warnings"))
        filled = {
            "feedback_snr_db": settings.get("snr_db"),
            "cyclic_prefix": None if is_short else 16,
        }
    return {key: value for key, value in settings.items() if filled.get(key) != value}


def load_scenario(path: str | Path, allow_code: bool = False) -> Scenario:
    """Read a scenario file. It may name Python files only if `allow_code` is set."""
    settings = read_settings(Path(path))
    if not allow_code:
        refuse_code(Path(path), settings)
    return Scenario(**settings)


def refuse_code(path: Path, settings: dict[str, Any]) -> None:
    swapped = [split_swap(text)[1] for text in _items(settings.get("swap") or [])]
    for text in _items(settings.get("scheme", [])) + swapped:
        if code := code_file(str(text)):
            raise InputError(
                f"{path} would run the Python file {code}; if you trust it, pass --allow-code"
            )


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _parse_json(path: Path, text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def _parse_toml(path: Path, text: str) -> dict[str, Any]:
    lines = text.split("\n")
    first = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), None)
    if first is not None and _is_title(lines[first]) and any("=" in line for line in lines):
        lines[first] = ""
    lines = [
        re.sub(r"(?i)=\s*(true|false)\s*(#|$)", lambda found: found[0].lower(), line)
        for line in lines
    ]
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = (lines[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]).strip()
        cure = 'write key = number or key = "text"'
        if re.search(r"=\s*[-\d.]+[,;]", line):
            cure = "write decimals with a point, and a list in brackets"
        raise InputError(f"{path}: {error} in {line[:60]!r}; {cure}") from None


def _is_title(line: str) -> bool:
    """A line of prose. One that starts like a setting is a typing error, and must not vanish."""
    words = re.findall(r"[\w-]+", line.lower())
    like_setting = words and difflib.get_close_matches(
        words[0].replace("-", "_"), Scenario.model_fields, cutoff=0.75
    )
    return (
        "=" not in line
        and not line.lstrip().startswith("[")
        and not (like_setting and len(words) <= 4)
    )


def _normal_keys(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    normal: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name in normal:
            raise InputError(f"{path} sets {name} twice; keep one")
        normal[name] = value
    return normal


def _beside(path: Path, value: Any) -> Any:
    """Point each file name, in options too, at the scenario's folder if the file is there."""
    return relocated(value, path.parent) if isinstance(value, str) else value
