"""Which kernels some objects can call, judged by the names in their code."""

import functools
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from csiloop.code_digest import names_in
from csiloop.kernels.compiler import Kernel

_PACKAGE = __name__.partition(".")[0]
_FOLLOWED = (Kernel, type, FunctionType)


def reachable_kernels(roots: Iterable[object]) -> set[Kernel]:
    """Follow our objects' attributes, and their classes' methods.

    A kernel that this misses, such as one behind a late import, compiles on its first call.
    """
    classes: set[type] = set()
    waiting: list[Any] = list(roots)
    seen: set[int] = set()
    for value in waiting:
        if id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, list | tuple):
                # Of a long list, such as a ranking, the rest are alike.
                waiting += value[:1]
            elif isinstance(value, type) and _is_ours(value):
                classes.add(value)
            elif _is_ours(kind := type(value)):
                classes.add(kind)
                # Past any `__getattribute__`, which could set off work.
                waiting += object.__getattribute__(value, "__dict__").values()
    return set().union(*map(_of_class, classes))


def _is_ours(kind: type) -> bool:
    return bool(kind.__dictoffset__) and any(_is_from_here(base) for base in kind.__mro__)


def _is_from_here(value: Any) -> bool:
    """Users' files count too, as they are loaded under names that start like ours."""
    return str(getattr(value, "__module__", "")).startswith(_PACKAGE)


@functools.lru_cache(maxsize=1024)
def _of_class(kind: type) -> frozenset[Kernel]:
    found: list[Any] = [kind]
    seen = {id(kind)}
    for value in found:
        for other in _named_by(value):
            if id(other) not in seen:
                seen.add(id(other))
                found.append(other)
    return frozenset(each for each in found if isinstance(each, Kernel))


def _named_by(value: Any) -> Iterator[Any]:
    if isinstance(value, type):
        for base in (value, *filter(_is_from_here, value.__mro__)):
            methods = (getattr(each, "__func__", each) for each in vars(base).values())
            yield from (each for each in methods if isinstance(each, FunctionType))
    elif isinstance(value, FunctionType):
        names = names_in(value.__code__)
        named = [value.__globals__.get(name) for name in names]
        modules = [each for each in named if isinstance(each, ModuleType)]
        named += [vars(module).get(name) for module in modules for name in names]
        yield from (each for each in named if isinstance(each, _FOLLOWED) and _is_from_here(each))
