"""Users' Python files and their options, as `FILE.py:name[,key=value...]` gives them."""

import contextlib
import inspect
import os
import re
import sys
import threading
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pydantic

from csiloop.errors import InputError, one_line, unknown

#: What `--swap` calls a block that stays as it is.
STOCK = "stock"
#: The content of Python files by path, for a worker that does not have them.
Sources = Mapping[Path, bytes]

# At the start or after "key=", and up to ":name", the next option or the end.
_FILE_NAME = re.compile(r"(?P<lead>(^|,)\s*([\w-]+\s*=\s*)?)(?P<name>[^:,]+\.\w+)(?=\s*(:|,|$))")
_loading = threading.RLock()
_added_folders: list[Path] = []
_UNTYPED: Any = typing.Annotated[int | float | str, pydantic.Field(union_mode="left_to_right")]


def split_options(text: str) -> tuple[str, dict[str, str]]:
    """Split off the options.

    >>> split_options("analog, clusters=8")
    ('analog', {'clusters': '8'})
    """
    name, *pairs = (piece.strip() for piece in text.split(","))
    options: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = (piece.strip() for piece in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not equals or key in options:
            raise InputError(
                f"cannot read {pair!r} in {text!r}; write each option once as key=value, "
                "and repeat --scheme or --swap to give several"
            )
        options[key] = value
    return name, options


def code_file(text: str) -> Path | None:
    """Return the Python file that `text` names, if it names one."""
    name = text.split(",")[0].strip()
    path = name.rpartition(":")[0] or (name if name.lower().endswith(".py") else "")
    return Path(path).expanduser() if path else None


def split_swap(text: str) -> tuple[str, str]:
    """Return the block's name, and what takes its place.

    >>> split_swap("precoder = mine.py:build,gain=2")
    ('precoder', 'mine.py:build,gain=2')
    """
    found = re.fullmatch(r"\s*(\w+)\s*=\s*(\S.*?)\s*", str(text))
    if found and found[2].lower() == STOCK:
        return found[1].lower(), STOCK
    if not (found and code_file(found[2])):
        raise InputError(
            f"cannot read --swap {text}; write BLOCK=FILE.py:function[,key=value...] or BLOCK=stock"
        )
    return found[1].lower(), found[2]


def _named_files(text: str, folder: Path = Path()) -> list[Path]:
    """Return the files in `folder` that a channel, scheme or swap names, in its options too."""
    paths = (folder / Path(found["name"]).expanduser() for found in _FILE_NAME.finditer(text))
    # Unlike Path.is_file, this takes a name that is too long for no file.
    return [path for path in paths if os.path.isfile(path)]  # noqa: PTH113


def relocated(text: str, folder: Path) -> str:
    """Return `text` with the path of `folder` before the name of each file that is there."""

    def moved(found: re.Match[str]) -> str:
        paths = _named_files(found[0], folder)
        return f"{found['lead']}{paths[0]}" if paths else found[0]

    return _FILE_NAME.sub(moved, text)


def load_member(
    text: str, role: str, noun: str, fits: Callable[[Any], bool], sources: Sources
) -> Any:
    """Run the file that `text` names, and return its class or function of that name."""
    path = code_file(text) or Path()
    module = _run_file(path, role, sources)
    members = {key: value for key, value in vars(module).items() if fits(value)}
    name = split_options(text)[0].rpartition(":")[2]
    if name.lower().endswith(".py"):
        raise InputError(f"name the {noun} too: {path}:{next(reversed(members), 'NAME')}")
    if name not in members:
        raise unknown(f"{noun} in {path}:", name, members)
    return members[name]


def _run_file(path: Path, role: str, sources: Sources) -> types.ModuleType:
    try:
        code = sources[path] if path in sources else path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {role} file {path}: {error.strerror}") from None
    module = types.ModuleType(f"csiloop_user_{path.stem}")
    module.__file__ = str(path.absolute())
    # A Dask worker loads files in several threads.
    with _loading:
        # Dataclasses and type hints look their module up by name.
        sys.modules[module.__name__] = module
        _import_from(path.absolute().parent)
        guarded(str(path), lambda: exec(compile(code, str(path), "exec"), module.__dict__))
    return module


def _import_from(folder: Path) -> None:
    """Let a file import those beside it, as they are now and not another folder's namesakes."""
    while _added_folders:
        earlier = _added_folders.pop()
        with contextlib.suppress(ValueError):
            sys.path.remove(str(earlier))
        for name, module in list(sys.modules.items()):
            home, file = (
                earlier / name.partition(".")[0],
                Path(getattr(module, "__dict__", {}).get("__file__") or ""),
            )
            if file == home.with_suffix(".py") or file.is_relative_to(home):
                del sys.modules[name]
    if not any(Path(entry).absolute() == folder for entry in sys.path):
        sys.path.append(str(folder))
        _added_folders.append(folder)


def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's or constructor's parameters after the first."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def option_texts(function: Callable[..., Any], given: dict[str, str]) -> dict[str, str]:
    """Return every option as text: as given, or else its default."""
    defaults = {
        key: p.default for key, p in options_of(function).items() if p.default is not p.empty
    }
    plain = int | float | str | Path | None
    return {key: str(value) for key, value in defaults.items() if isinstance(value, plain)} | given


def converted(function: Callable[..., Any], name: str, given: dict[str, str]) -> dict[str, Any]:
    """Convert options by their annotations, or else by the types of their defaults."""
    options = options_of(function)
    parameters = inspect.signature(function).parameters.values()
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    annotated = (
        inspect.getattr_static(function, "__init__") if inspect.isclass(function) else function
    )
    found = {}
    for key, text in given.items():
        if key not in options and not takes_any:
            raise unknown(f"option of {name}:", key, options)
        hints = guarded(name, lambda: typing.get_type_hints(annotated, include_extras=True))
        default = options[key].default if key in options else None
        kind = hints.get(key, type(default) if isinstance(default, int | float | str) else _UNTYPED)
        if kind == int | float | str:
            kind = _UNTYPED
        try:
            is_choice = typing.get_origin(kind) is typing.Literal
            adapter: Any = pydantic.TypeAdapter(kind)
            found[key] = adapter.validate_python(text.lower() if is_choice else text)
        except pydantic.ValidationError as error:
            raise InputError(f"{name},{key}={text}: {error.errors()[0]['msg']}") from None
    return found


def guarded(what: str, action: Callable[[], Any]) -> Any:
    """Run a user's code, and turn what it raises into one line."""
    try:
        return action()
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} failed: {one_line(error)}") from error
