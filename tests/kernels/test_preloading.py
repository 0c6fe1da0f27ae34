import os

import pytest

import csiloop
from csiloop.kernels.compiler import Kernel
from csiloop.kernels.reach import reachable_kernels
from support import quick


@pytest.mark.parametrize(
    "settings",
    [
        {"domain": "time", "csir": "lmmse", "scheme": "rvq,clusters=8"},
        {"scheme": "track", "doppler": 0.01, "link": "coded", "link_rate": "1/2"}
        | {"link_modulation": "qpsk"},
        {"scheme": "nr-etype2", "channel": "uma", "array": "1x2x2", "user_antennas": 2},
    ],
    ids=lambda settings: settings["scheme"],
)
def test_every_kernel_that_a_run_calls_is_foreseen(monkeypatch, settings):
    graph = csiloop.downlink_flowgraph(csiloop.System(quick(frames=4, **settings)))
    foreseen, called, call = reachable_kernels(graph.blocks.values()), set(), Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda self, *a: (called.add(self), call(self, *a)))
    graph.run("inline")
    assert called and {kernel.function for kernel in called - foreseen} == set()


def test_a_first_run_compiles_only_its_own_kernels_and_shares_the_work(launch, tmp_path):
    flags = ("run", "--scheme=analog", "--domain=frequency", "--mode=inline", "--frames=4")
    variables = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    out, said = launch(*flags, env=variables).communicate(timeout=120)
    assert said.count("compiling kernels") == 1
    modules = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbi")}
    assert modules == {"measures", "products", "singular", "threefry", "zero_forcing"}
    # In an empty cache, what is loaded was compiled by another process.
    assert ("data loaded" in out + said) == (len(os.sched_getaffinity(0)) > 1)
