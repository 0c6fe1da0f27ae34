"""From `NAME[,key=value...]` to a scheme."""

import importlib
from collections.abc import Iterator
from importlib import metadata
from typing import TypeGuard

from csiloop.errors import InputError, unknown
from csiloop.feedback.learning import Learner, check_is_not_learned, trainer
from csiloop.feedback.scheme import FeedbackSetup, Message, Scheme, whole
from csiloop.usercode import Sources, code_file, converted, guarded, load_member, split_options

ENTRY_POINT_GROUP = "csiloop.schemes"
#: How the note on a scheme that runs over its budget begins.
OVERRUN_NOTE = "the fixed options cost"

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
    "mixture": "mixture.scheme:Mixture",
    "track": "track:Track",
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


def is_built_in(text: str) -> bool:
    return split_options(text)[0].lower() in _BUILT_IN


def find_scheme(text: str, sources: Sources | None = None) -> type[Scheme]:
    """Return the class that `text` names."""
    if code_file(text):
        return load_member(text, "scheme", "class", _is_scheme, sources or {})
    name = split_options(text)[0].lower()
    if name in _BUILT_IN:
        module, _, attribute = _BUILT_IN[name].partition(":")
        return _checked(
            name, getattr(importlib.import_module(f"{__package__}.schemes.{module}"), attribute)
        )
    if name in _registered:
        return _registered[name]
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        if entry.name.lower() == name:
            return _checked(name, guarded(f"the installed scheme {name}", entry.load))
    raise unknown("scheme", name, scheme_names())


def build_schemes(scheme: type[Scheme], text: str, setup: FeedbackSetup) -> Iterator[Scheme]:
    """Yield the scheme with the options in `text`, and then its alternatives."""
    name, given = split_options(text)
    if train := trainer(scheme):
        options, notes = Learner(scheme, train, name, given).options(setup)
    else:
        check_is_not_learned(scheme, name, given)
        options, notes = converted(scheme, name, given), []
    built: Scheme = guarded(f"scheme {name}", lambda: scheme(setup, **options))
    yield _held_to_the_budget(name, built, setup, notes)
    for other in guarded(f"scheme {name}", lambda: type(built).alternatives(built)):
        yield _held_to_the_budget(name, other, setup, notes)


def _held_to_the_budget(name: str, built: Scheme, setup: FeedbackSetup, notes: list[str]) -> Scheme:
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
            built.notes.append(f"{OVERRUN_NOTE} {cost:g} {unit}, over the budget of {budget:g}")
    if not isinstance(built.warm_up, int) or built.warm_up < 0:
        raise InputError(f"scheme {name} has a warm_up of {built.warm_up!r}; give a whole number")
    if message.num_bits == 0:
        built.notes.append("this budget buys no bits, so the beams do not follow the channel")
    built.notes += notes
    return built


def _is_scheme(found: object) -> TypeGuard[type[Scheme]]:
    return isinstance(found, type) and issubclass(found, Scheme) and found is not Scheme


def _checked(name: str, found: object) -> type[Scheme]:
    if not _is_scheme(found):
        raise InputError(f"scheme {name} must be a subclass of csiloop.Scheme")
    return found
