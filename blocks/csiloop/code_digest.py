"""A digest of what a user's class or function does, wherever it was defined."""

import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def code_digest(root: Any) -> str:
    """Hash the bytecode, and the user's own code and constants that it reaches by name.

    Comments and line numbers do not count. Of another package, only its version does.
    """
    digest = hashlib.sha256(sys.implementation.cache_tag.encode())
    if getattr(root, "__module__", "").startswith("csiloop."):
        return f"{root.__qualname__}-{_own_source_digest()}"
    for piece in _Walk(getattr(root, "__module__", "")).pieces(root):
        digest.update(repr(piece).encode())
    return digest.hexdigest()[:16]


@functools.cache
def _own_source_digest() -> str:
    """Our own schemes reach compiled kernels, which cannot be walked."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


class _Walk:
    def __init__(self, module: str) -> None:
        self._own_package = module.partition(".")[0]
        self._seen: dict[int, Any] = {}

    def pieces(self, value: Any) -> Iterator[object]:
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            yield value
        elif isinstance(value, np.ndarray):
            yield (
                value.shape,
                hashlib.sha256(b"" if value.dtype.hasobject else value.tobytes()).digest(),
            )
        elif isinstance(value, set | frozenset):
            yield sorted(repr(list(self.pieces(each))) for each in value)
        elif id(value) not in self._seen:
            # Kept, so that its id cannot come again for another.
            self._seen[id(value)] = value
            for part in self._parts(value):
                yield from self.pieces(part)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, dict):
            return [part for item in value.items() for part in item]
        if isinstance(value, types.CodeType):
            return [value.co_code, *value.co_names, *value.co_consts]
        for attribute in ("__func__", "__wrapped__", "fget"):
            if inspect.isfunction(inner := _attribute(value, attribute)):
                return [inner]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if not (inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value)):
            return [type(value), _attribute(value, "__name__"), _state(value)]
        if library := self._library(value):
            return [*library, _attribute(value, "__name__")]
        if isinstance(value, types.FunctionType):
            named = [value.__globals__.get(name) for name in names_in(value.__code__)]
            cells = [_attribute(cell, "cell_contents") for cell in value.__closure__ or ()]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *named, *cells]
        members = dict(_attribute(value, "__dict__") or {})
        own = [each for key, each in members.items() if inspect.isroutine(each) or key[:2] != "__"]
        return [*getattr(value, "__bases__", ()), *own]

    def _library(self, value: Any) -> list[Any]:
        """The name and version of the installed package that `value` is from, if it is."""
        name = value.__name__ if inspect.ismodule(value) else _attribute(value, "__module__")
        package = str(name or type(value).__module__).partition(".")[0]
        module = sys.modules.get(package)
        path = str(getattr(module, "__file__", None))
        is_installed = package in (*sys.stdlib_module_names, "csiloop") or path.startswith(
            _LIBRARY_FOLDERS
        )
        if package == self._own_package or not is_installed:
            return []
        return [package, None if package == "csiloop" else str(getattr(module, "__version__", ""))]


def _state(instance: Any) -> Any:
    """What pickle would store of it, if anything."""
    try:
        if hasattr(instance, "detach"):
            # A tensor's pickle holds its address.
            return instance.detach().cpu().numpy()
        return [
            list(part) if isinstance(part, Iterator) else part for part in instance.__reduce_ex__(4)
        ]
    except Exception:
        return None


def _attribute(value: Any, name: str) -> Any:
    try:
        return getattr(value, name)
    except Exception:
        return None


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code names, in its inner functions too."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in names_in(each))]
