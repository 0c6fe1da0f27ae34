"""From `NAME[,key=value...]` to a scheme."""

import importlib
import inspect
import sys
import types
import typing
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import pydantic

from csiloop.errors import InputError, one_line, unknown
from csiloop.feedback.scheme import FeedbackSetup, Message, Scheme, whole

ENTRY_POINT_GROUP = "csiloop.schemes"

# Imported on demand, so that a run loads only the kernels that it needs.
_BUILT_IN = {
    "perfect": "perfect:Perfect",
    "analog": "analog:Analog",
    "rvq": "rvq:RandomVectorQuantizer",
    "td-limit": "transform:TimeDomainLimit",
    "td-rwf": "transform:TimeDomainWaterfilling",
    "td-greedy": "transform:TimeDomainGreedy",
    "kl-limit": "transform:KarhunenLoeveLimit",
    "kl-rwf": "transform:KarhunenLoeveWaterfilling",
    "kl-greedy": "transform:KarhunenLoeveGreedy",
    "givens": "givens:Givens",
    "nr-type1": "nr_type1:NrTypeOne",
    "nr-etype2": "nr_etype2:NrEnhancedTypeTwo",
    "tree": "tree:Tree",
}
_registered: dict[str, type[Scheme]] = {}


def register_scheme(name: str, scheme: type[Scheme]) -> None:
    """Make a class known by `name` in this process, for one defined in a script or notebook."""
    if name in _BUILT_IN or name != name.lower() or set(name) & set(",:= "):
        raise InputError(f"{name!r} cannot name a scheme; choose a new lower-case word")
    _registered[name] = _checked(name, scheme)


def scheme_names() -> list[str]:
    """Every scheme that has a name: built in, registered, or installed with an entry point."""
    installed = sorted(metadata.entry_points(group=ENTRY_POINT_GROUP).names)
    return list(dict.fromkeys([*_BUILT_IN, *_registered, *installed]))


def split_scheme(text: str) -> tuple[str, dict[str, str]]:
    """Split off the options.

    >>> split_scheme("analog, clusters=8")
    ('analog', {'clusters': '8'})
    """
    name, *pairs = (piece.strip() for piece in text.split(","))
    options: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = (piece.strip() for piece in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not equals or key in options:
            raise InputError(
                f"cannot read {pair!r} in scheme {text!r}; write each option once as key=value, "
                "and repeat --scheme to sweep several schemes"
            )
        options[key] = value
    return name, options


def scheme_file(text: str) -> Path | None:
    """Return the Python file that a scheme is to be loaded from, if it names one."""
    name = text.split(",")[0].strip()
    path = name.rpartition(":")[0] or (name if name.lower().endswith(".py") else "")
    return Path(path).expanduser() if path else None


def find_scheme(text: str, source: bytes | None = None) -> type[Scheme]:
    """Return the class that `text` names.

    Args:
        source: the content of the scheme's file, for a worker that has no such file.
    """
    name, _ = split_scheme(text)
    if path := scheme_file(text):
        return _load_file(path, name.rpartition(":")[2], source)
    name = name.lower()
    if name in _BUILT_IN:
        module, _, attribute = _BUILT_IN[name].partition(":")
        return _checked(
            name, getattr(importlib.import_module(f"{__package__}.schemes.{module}"), attribute)
        )
    if name in _registered:
        return _registered[name]
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        if entry.name.lower() == name:
            return _checked(name, _guarded(f"the installed scheme {name}", entry.load))
    raise unknown("scheme", name, scheme_names())


def scheme_options(scheme: type[Scheme]) -> dict[str, inspect.Parameter]:
    """Return the constructor's parameters after the setup."""
    parameters = list(inspect.signature(scheme).parameters.values())[1:]
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def build_scheme(scheme: type[Scheme], text: str, setup: FeedbackSetup) -> Scheme:
    """Build the scheme with the options in `text`, and hold it to the budget."""
    name, given = split_scheme(text)
    options = {key: _convert(scheme, name, key, value) for key, value in given.items()}
    built: Scheme = _guarded(f"scheme {name}", lambda: scheme(setup, **options))
    message = getattr(built, "message", None)
    if not isinstance(message, Message) or not hasattr(built, "setup"):
        raise InputError(f"scheme {name} must call super().__init__(setup) and set self.message")
    for cost, budget, unit in (
        (message.num_bits, setup.bits, "bits"),
        (message.channel_uses, setup.channel_uses, "channel uses"),
    ):
        if cost is not None and whole(cost) > whole(budget):
            if not built.overrides_budget:
                raise InputError(
                    f"scheme {name} sends {cost:g} {unit}, over the budget of {budget:g}"
                )
            built.notes.append(
                f"the fixed options cost {cost:g} {unit}, over the budget of {budget:g}"
            )
    if message.num_bits == 0:
        built.notes.append("this budget buys no bits, so the beams do not follow the channel")
    return built


def _convert(scheme: type[Scheme], name: str, key: str, text: str) -> Any:
    options = scheme_options(scheme)
    if key not in options:
        raise unknown(f"option of scheme {name}:", key, options)
    hints = _guarded(
        f"scheme {name}", lambda: typing.get_type_hints(scheme.__init__, include_extras=True)
    )
    default = options[key].default
    untyped = type(default) if isinstance(default, bool | int | float | str) else int | float | str
    kind = hints.get(key, untyped)
    if kind == int | float | str:
        kind = typing.Annotated[kind, pydantic.Field(union_mode="left_to_right")]
    try:
        is_choice = typing.get_origin(kind) is typing.Literal
        return pydantic.TypeAdapter(kind).validate_python(text.lower() if is_choice else text)
    except pydantic.ValidationError as error:
        raise InputError(f"{name},{key}={text}: {error.errors()[0]['msg']}") from None


def _load_file(path: Path, class_name: str, source: bytes | None) -> type[Scheme]:
    try:
        code = path.read_bytes() if source is None else source
    except OSError as error:
        raise InputError(f"cannot read the scheme file {path}: {error.strerror}") from None
    module = types.ModuleType(f"csiloop_scheme_{path.stem}")
    module.__file__ = str(path.absolute())
    # Dataclasses and type hints look their module up by name.
    sys.modules[module.__name__] = module
    _guarded(str(path), lambda: exec(compile(code, str(path), "exec"), module.__dict__))
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Scheme) and value is not Scheme
    }
    if class_name.lower().endswith(".py"):
        raise InputError(f"name the class too: {path}:{next(iter(classes), 'ClassName')}")
    if class_name not in classes:
        raise unknown(f"csiloop.Scheme subclass in {path}:", class_name, classes)
    return classes[class_name]


def _checked(name: str, found: object) -> type[Scheme]:
    if not (isinstance(found, type) and issubclass(found, Scheme)):
        raise InputError(f"scheme {name} must be a subclass of csiloop.Scheme")
    return found


def _guarded(what: str, action: Callable[[], Any]) -> Any:
    """Run a user's code, and turn what it raises into one line."""
    try:
        return action()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} failed: {one_line(error)}") from error
