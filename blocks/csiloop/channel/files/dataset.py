"""What a file of `csiloop dataset` says of itself, so that it needs no flags to be read."""

import contextlib
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from csiloop.channel.files import matlab
from csiloop.channel.files.axes import AXES
from csiloop.channel.files.formats import list_arrays
from csiloop.channel.files.tones import as_ranges
from csiloop.errors import InputError, reading

FORMAT = 1
#: The array that holds the record, as JSON text.
RECORD = "csiloop_dataset"


@dataclass(frozen=True)
class Described:
    """A data set's own description.

    Attributes:
        settings: those of a scenario that reads the file.
        drop_frames: if users move, the frames after which they are other users.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    drop_frames: int | None = None


def describe(path: Path) -> Described:
    """Return what the file says of itself. Any other file says nothing."""
    with reading(path, "make it again"):
        if (text := _record_text(path)) is None:
            return Described()
        record = json.loads(text)
        if record["format"] != FORMAT:
            raise InputError(
                f"{path} has data set format {record['format']}, not {FORMAT}; upgrade csiloop"
            )
        if record["layers"] not in (None, 1):
            raise InputError(
                f"{path} holds {record['layers']} eigenvectors without their gains, which is no "
                "channel; export it at rank 1, or without --eigenvectors"
            )
        stored = list_arrays(path, "tones")["tones"]
        tones = stored.read((slice(None),) * len(stored.shape)).ravel().astype(int)
        axes = [*AXES[:-1], "subband" if record["layers"] else AXES[-1]]
        layout = {
            "channel_variable": "channel",
            "channel_axes": ",".join(axes),
            "channel_tones": as_ranges(tones),
            # No receiver has touched them.
            "channel_align": "none",
        }
        return Described(layout | record["settings"], record["drop_frames"])


def _record_text(path: Path) -> str | None:
    if path.suffix.lower() == ".mat":
        # What is wrong with somebody else's file is for its reader to say.
        with contextlib.suppress(Exception):
            return matlab.text_of(path, RECORD)
    elif path.suffix.lower() == ".npz" and zipfile.is_zipfile(path):
        with np.load(path) as stored:
            return str(stored[RECORD]) if RECORD in stored.files else None
    return None
