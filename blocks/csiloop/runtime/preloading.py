"""Having a run's kernels ready before it forks, and compiling the missing ones on all cores."""

import contextlib
import os
import threading
from collections.abc import Iterable

from csiloop.kernels.compiler import Kernel, announce_compiling
from csiloop.kernels.reach import reachable_kernels
from csiloop.runtime.children import Child, available_cores

# With more, each would spend longer on warming its compiler up than on a kernel.
_MOST_COMPILERS = 6


def load_kernels(users: Iterable[object]) -> None:
    """Load the kernels that these blocks or jobs can call."""
    missing = [each for each in reachable_kernels(users) if not each.load_if_cached()]
    missing.sort(key=lambda each: -len(each.function.__code__.co_code))
    # Another thread may hold the compiler's lock, which a fork would never see released.
    if threading.current_thread() is threading.main_thread() and missing and missing[0].cache():
        _compile_together(missing[:256], min(available_cores(), len(missing), _MOST_COMPILERS))
    for each in missing:
        each.load()


def _compile_together(kernels: list[Kernel], num_compilers: int) -> None:
    """This process and some children take turns from one queue, and meet in the cache."""
    announce_compiling(has_cache=True)
    queue, entrance = os.pipe()
    os.write(entrance, bytes(range(len(kernels))))
    os.close(entrance)

    def compile_some(_pipe: object = None) -> None:
        while number := os.read(queue, 1):
            kernels[number[0]].load()

    with contextlib.ExitStack() as cleanup:
        cleanup.callback(os.close, queue)
        helpers = []
        for _ in range(num_compilers - 1):
            helpers.append(Child("compiler", compile_some))
            cleanup.callback(helpers[-1].end)
        compile_some()
        for helper in helpers:
            helper.pipe.poll(None)
