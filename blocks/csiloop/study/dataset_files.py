"""Writing a data set a batch at a time, as .npz or for MATLAB."""

import math
import shutil
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError, missing_extra
from csiloop.textfiles import drafting

# MATLAB 5 is read by more programs, but is written whole.
_MOST_MATLAB_5_BYTES = 2**27
_MATLAB_73_HEADER = b"MATLAB 7.3 MAT-file, written by csiloop. HDF5 schema 1.00 .".ljust(116)


@dataclass(frozen=True)
class Contents:
    """The array `channel` as its shape and its batches of frames, and what goes beside it."""

    shape: tuple[int, ...]
    batches: Iterable[Array]
    tones: Array
    texts: dict[str, str]

    @property
    def num_bytes(self) -> int:
        return 8 * math.prod(self.shape)


def write_dataset(path: Path, contents: Contents) -> None:
    """Write a new file, which appears only when it is whole."""
    is_small = contents.num_bytes <= _MOST_MATLAB_5_BYTES
    writers = {".npz": _write_npz, ".mat": _write_matlab_5 if is_small else _write_matlab_73}
    if path.suffix.lower() not in writers or not path.parent.is_dir():
        raise InputError(f"cannot write {path}; give FILE.npz or FILE.mat in a folder that exists")
    if path.exists():
        raise InputError(f"{path} exists already; remove it, or choose another --out")
    if contents.num_bytes > (free := shutil.disk_usage(path.parent).free):
        raise InputError(
            f"the data set has {contents.num_bytes / 2**30:,.1f} GiB, and the disk "
            f"{free / 2**30:,.1f} free; lower --frames, or give --eigenvectors"
        )
    with drafting(path) as draft:
        writers[path.suffix.lower()](draft, contents)


def _write_npz(path: Path, contents: Contents) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("channel.npy", "w", force_zip64=True) as member:
            header = {"descr": "<c8", "fortran_order": False, "shape": contents.shape}
            np.lib.format.write_array_header_1_0(member, header)
            for batch in contents.batches:
                member.write(batch.astype("<c8", copy=False).tobytes())
        for name, value in {"tones": contents.tones, **contents.texts}.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.asarray(value))


def _write_matlab_5(path: Path, contents: Contents) -> None:
    import scipy.io

    arrays = {
        "channel": np.concatenate(list(contents.batches)),
        "tones": contents.tones.astype(float),
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays | contents.texts)


def _write_matlab_73(path: Path, contents: Contents) -> None:
    """HDF5 behind a header. MATLAB stores columns first, so the axes are reversed."""
    try:
        import h5py
    except ImportError:
        raise missing_extra("a MATLAB file of over 128 MiB", "matlab") from None

    parts, shape = np.dtype([("real", "<f4"), ("imag", "<f4")]), contents.shape[::-1]
    with h5py.File(path, "w", userblock_size=512) as file:
        channel, done = file.create_dataset("channel", shape, parts, chunks=(*shape[:-1], 1)), 0
        channel.attrs["MATLAB_class"] = np.bytes_("single")
        for batch in contents.batches:
            for frame in batch:
                channel[..., done] = np.ascontiguousarray(frame.T).view(parts)
                done += 1
        file["tones"] = contents.tones.astype(float)[:, None]
        file["tones"].attrs["MATLAB_class"] = np.bytes_("double")
        for name, text in contents.texts.items():
            file[name] = np.frombuffer(text.encode("utf-16-le"), "<u2")[:, None]
            file[name].attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
    with path.open("r+b") as raw:
        # Eight bytes of no subsystem, the version, and the mark of little-endian numbers.
        raw.write(_MATLAB_73_HEADER + bytes(8) + b"\x00\x02IM")
