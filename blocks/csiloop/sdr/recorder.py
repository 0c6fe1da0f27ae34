"""Writing a port's frames as a SigMF recording."""

import contextlib
import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError, RunError
from csiloop.runtime.block import Block, Port
from csiloop.textfiles import drafting
from csiloop.version import __version__

#: Of the `csiloop:` fields, and of the folder that `--record` writes for a `run`.
FORMAT = 1
_DATATYPES = {np.dtype(np.complex64): "cf32_le", np.dtype(np.uint8): "ru8"}


class Recorder(Block):
    """Stores its `input` [channel, ...] as STEM.sigmf-data and -meta, and passes it on.

    Channels are interleaved, and every frame has an annotation. If the run breaks off, what was
    written stays valid, and `csiloop:complete` is false.

    Args:
        fields: more for the metadata's `global` object.
    """

    def __init__(
        self,
        stem: str | Path,
        port: Port,
        sample_rate: float | None = None,
        fields: Mapping[str, Any] | None = None,
        name: str = "recorder",
    ) -> None:
        super().__init__(name, inputs={"input": port}, outputs={"output": port})
        if port.dtype not in _DATATYPES or not port.shape:
            raise InputError(f"a Recorder takes complex64 or uint8 with a channel axis, not {port}")
        self._data_path, self._meta_path = (
            Path(f"{stem}.sigmf-{part}") for part in ("data", "meta")
        )
        if self._data_path.exists() or self._meta_path.exists():
            raise InputError(f"a recording {stem} exists already; record somewhere else")
        self._frame_samples = math.prod(port.shape[1:])
        version = (fields or {}).get("csiloop:format", FORMAT)
        self._fields = {
            "core:datatype": _DATATYPES[port.dtype],
            "core:version": "1.2.0",
            "core:num_channels": port.shape[0],
            "core:recorder": f"csiloop {__version__}",
            "core:extensions": [{"name": "csiloop", "version": f"{version}.0.0", "optional": True}],
            "csiloop:format": FORMAT,
            "csiloop:frame_shape": list(port.shape),
            **({"core:sample_rate": sample_rate} if sample_rate else {}),
            **(fields or {}),
        }

    def start(self) -> None:
        self._data_path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self._data_path.open("xb", buffering=0)
        self._digest, self._frames = hashlib.sha512(), 0

    def work(self, input: Array) -> Array:
        by_channel = input.reshape(*input.shape[:2], self._frame_samples)
        unwritten = interleaved = memoryview(by_channel.swapaxes(1, 2).tobytes())
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise self._cannot_write(error) from None
        self._digest.update(interleaved)
        self._frames += len(input)
        return input

    def finish(self) -> None:
        try:
            self._close(complete=True)
        except OSError as error:
            raise self._cannot_write(error) from None

    def stop(self) -> None:
        # The run's first failure is the one to report.
        with contextlib.suppress(OSError):
            if not self._file.closed:
                self._close(complete=False)

    def _cannot_write(self, error: OSError) -> RunError:
        return RunError(
            f"cannot write {self._data_path}: {error.strerror}; make room, or record fewer frames"
        )

    def _close(self, complete: bool) -> None:
        with self._file:
            self._file.truncate(self._frames * self.inputs["input"].frame_bytes)
        fields = self._fields | {
            "core:sha512": self._digest.hexdigest(),
            "csiloop:complete": complete,
        }
        head = json.dumps({"global": fields, "captures": [{"core:sample_start": 0}]}, indent=1)
        # Annotation by annotation, so that memory does not grow with the run.
        with drafting(self._meta_path) as draft, draft.open("w") as file:
            file.write(head.removesuffix("\n}") + ',\n "annotations": [')
            for frame in range(self._frames):
                annotation = {
                    "core:sample_start": frame * self._frame_samples,
                    "core:sample_count": self._frame_samples,
                    "core:label": f"frame {frame}",
                }
                file.write("," * bool(frame) + "\n  " + json.dumps(annotation))
            file.write("\n ]\n}\n")
