"""Text files as people and their programs save them."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from csiloop.errors import InputError

_MAX_TEXT_BYTES = 16 * 2**20
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with any line endings and typographic spaces or minus signs.

    Bytes of a legacy code page become U+FFFD, which the caller must not take for a value. Only
    the micro sign is kept, as the common code pages agree on it.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(raw) > _MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {_MAX_TEXT_BYTES >> 20} MiB; is it the right file?")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    if encoding:
        text = raw.decode(encoding, "replace")
    else:
        text = raw.decode("utf-8", "surrogateescape").replace("\udcb5", "\u00b5")
        text = re.sub("[\udc80-\udcff]", "\ufffd", text.replace("\udca0", " "))
    return re.sub(r"\r*\n|\r", "\n", text.translate(_LOOKALIKES))


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a file to write, which then replaces `path`. So that is either whole or as it was."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    try:
        with drafting(path) as draft, draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
