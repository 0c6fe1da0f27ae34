"""A value that one process posts and another reads, with neither ever waiting for the other."""

import json
import mmap
import struct
import zlib
from typing import Any

_CAPACITY = 2**20
_HEADER = struct.Struct("<II")


class Noticeboard:
    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _CAPACITY)
        self._last_whole: Any = None

    def post(self, value: Any) -> None:
        raw = json.dumps(value).encode()
        if _HEADER.size + len(raw) <= _CAPACITY:
            self._memory[: _HEADER.size + len(raw)] = _HEADER.pack(len(raw), zlib.crc32(raw)) + raw

    def read(self) -> Any:
        """Return the latest value, or the one before if a write is under way."""
        length, checksum = _HEADER.unpack_from(self._memory)
        raw = self._memory[_HEADER.size : _HEADER.size + length]
        if length and zlib.crc32(raw) == checksum:
            self._last_whole = json.loads(raw)
        return self._last_whole
