"""Counters that the processes of a run share with whoever watches it."""

import mmap
from collections.abc import Sequence

_FIELDS = _FRAMES, _BUSY, _FIRST, _LAST = range(4)


class Status:
    """Each block's progress and load. Shared memory, so forked processes write it for free."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._rows = {name: 1 + len(_FIELDS) * row for row, name in enumerate(names)}
        self._cells = memoryview(mmap.mmap(-1, 8 * (1 + len(_FIELDS) * len(names)))).cast("d")

    def record(self, name: str, frames: int, began: float, ended: float, busy: float) -> None:
        """Note one call of `work`: the frames done so far, and its times in seconds."""
        cells, row = self._cells, self._rows[name]
        cells[row + _FRAMES] = float(frames)
        cells[row + _BUSY] += busy
        cells[row + _FIRST] = cells[row + _FIRST] or began
        cells[row + _LAST] = ended

    def frames(self, name: str) -> int:
        """Frames that the block has finished."""
        return int(self._cells[self._rows[name] + _FRAMES])

    def busy_seconds(self, name: str) -> float:
        """Processor time that the block has spent in `work`."""
        return self._cells[self._rows[name] + _BUSY]

    @property
    def seconds(self) -> float:
        """Wall time from the first frame to the latest."""
        active = [row for row in self._rows.values() if self._cells[row + _LAST]]
        first = min((self._cells[row + _FIRST] for row in active), default=0.0)
        return max((self._cells[row + _LAST] for row in active), default=0.0) - first

    @property
    def stopping(self) -> bool:
        return bool(self._cells[0])

    def stop(self) -> None:
        """Ask every part to stop after the batch in hand."""
        self._cells[0] = 1.0
