"""A sweep's folder: what sweep it holds, and each point that is finished."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from csiloop.errors import InputError
from csiloop.textfiles import write_atomically

FORMAT = 1
_MANIFEST = "sweep.json"
_OUTPUTS = ("points", "results.csv", "plot.png", "plot.pdf")


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def load(self, index: int) -> dict[str, Any] | None:
        """Return a finished point. One that is missing or damaged must run again."""
        with contextlib.suppress(FileNotFoundError, ValueError):
            outcome = json.loads(self._point(index).read_bytes())
            if isinstance(outcome, dict) and outcome.keys() >= {"result", "bins"}:
                return outcome
        return None

    def save(self, index: int, outcome: dict[str, Any]) -> None:
        write_atomically(
            self._point(index), json.dumps(outcome, default=lambda value: value.tolist())
        )

    def _point(self, index: int) -> Path:
        return self.path / "points" / f"{index:05}.json"


@contextlib.contextmanager
def opened(path: Path, identity: dict[str, Any]) -> Iterator[SweepFolder]:
    """Claim a folder for a sweep: a new one, or one that holds this same sweep."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        # Before the lock too, so that a folder that is refused stays untouched.
        _check(path, identity)
        lock = os.open(path / ".lock", os.O_CREAT | os.O_WRONLY, 0o644)
    except OSError as error:
        raise InputError(
            f"cannot use the folder {path}: {error.strerror}; choose another --out"
        ) from None
    try:
        try:
            # A POSIX lock, which forked workers do not inherit and a kill releases.
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InputError(
                f"another sweep is running in {path}; wait, or choose another --out"
            ) from None
        if not _check(path, identity):
            write_atomically(path / _MANIFEST, json.dumps({"format": FORMAT} | identity, indent=1))
        (path / "points").mkdir(exist_ok=True)
        for draft in [*path.glob(".*.draft"), *path.glob("points/.*.draft")]:
            draft.unlink()
        yield SweepFolder(path)
    finally:
        os.close(lock)


def _check(path: Path, identity: dict[str, Any]) -> bool:
    """Tell whether the folder holds this sweep already. Refuse it if it holds anything else."""
    if not (path / _MANIFEST).exists():
        for name in _OUTPUTS:
            if (path / name).exists():
                raise InputError(f"{path / name} is not from a sweep; choose another --out")
        return False
    try:
        stored = dict(json.loads((path / _MANIFEST).read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path / _MANIFEST} is damaged; choose another --out") from None
    if stored.get("format") != FORMAT:
        raise InputError(
            f"{path} has sweep format {stored.get('format')}, not {FORMAT}; upgrade csiloop"
        )
    theirs, ours = (_by_setting(sweep) for sweep in (stored, identity))
    if differing := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise InputError(
            f"{path} holds a different sweep (its {differing[0]} differs); choose another --out"
        )
    return True


def _by_setting(sweep: dict[str, Any]) -> dict[str, Any]:
    """Each setting's distinct values, for naming what differs, and then the points themselves."""
    points = sweep.get("points", [])
    keys = dict.fromkeys(key for point in points for key in point)
    values = {key: list(dict.fromkeys(str(point.get(key)) for point in points)) for key in keys}
    return values | {"target_ci": sweep.get("target_ci"), "list of points": points}
