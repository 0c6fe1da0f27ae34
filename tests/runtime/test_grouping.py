import itertools

import numpy as np
import pytest

import csiloop
from csiloop.runtime.grouping import group_blocks
from csiloop.runtime.topology import running_order
from support import quick, run

THIN, THICK = csiloop.Port((1,)), csiloop.Port((10**5,))


def chain(*ports):
    """Blocks b0, b1 and so on, with these ports between them."""
    ends = [{}, *({"x": port} for port in ports), {}]
    graph = csiloop.Flowgraph()
    pairs = enumerate(itertools.pairwise(ends))
    graph.connect(*(csiloop.Block(f"b{n}", inputs=a, outputs=b) for n, (a, b) in pairs))
    return graph


def groups(graph, costs, count):
    order = running_order(graph.blocks, graph.edges)
    parts = group_blocks(
        order, graph.edges, dict(zip(graph.blocks, costs, strict=False)), count, 64
    )
    return "".join(parts[name][-1] for name in graph.blocks)


def test_the_work_is_shared_evenly():
    assert groups(chain(*[THIN] * 4), [4e-3, 1e-3, 1e-3, 1e-3, 1e-3], 2) == "12222"
    # Only by cutting twice does each get 5 ms.
    assert groups(chain(*[THIN] * 3), [1e-3, 2e-3, 3e-3, 4e-3], 2) == "1221"


def test_a_thin_edge_is_cut_although_the_shares_are_then_uneven():
    # 800 kB a frame would cost each end 200 us, which is more than a block.
    assert groups(chain(THIN, THICK, THICK), [1e-4] * 4, 2) == "1222"


@pytest.mark.parametrize("count", range(1, 9))
def test_there_are_as_many_groups_as_asked_for_and_possible(count):
    random = np.random.default_rng(count)
    for costs in (random.exponential(1e-3, 6) ** 2, [0.0] * 6, [1, 0, 0, 0, 0, 0], []):
        assert len(set(groups(chain(*[THICK] * 5), costs, count))) == min(count, 6)


@pytest.mark.parametrize("stream", [False, True])
def test_grouping_goes_by_measured_costs_and_changes_no_number(stream):
    def result(**placing):
        scenario = csiloop.Scenario(frames=40, doppler=0.01, delay=4, **placing)
        system = csiloop.System(scenario, stream=stream)
        graph = (csiloop.stream_flowgraph if stream else csiloop.downlink_flowgraph)(system)
        found = csiloop.summarize(system, graph.run(scenario.mode))
        return graph, [found[key] for key in ("sum_rate", "measured_sinr_db", "bit_error_rate")]

    graph, grouped = result(processes=3)
    assert grouped == pytest.approx(result(mode="inline")[1], abs=1e-9)
    assert graph.costs.keys() == graph.blocks.keys()


def test_a_block_that_never_resets_does_not_see_the_trial(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import csiloop\n"
        "class Fading(csiloop.Block):\n"
        "    seen = 0\n"
        "    def work(self, response):\n"
        "        self.seen += len(response)\n"
        "        return response * (self.seen <= 50)\n"
        "def build(system, stock):\n"
        "    return Fading(inputs=stock.inputs, outputs=stock.outputs)\n"
    )
    swap = f"estimator={tmp_path}/mine.py:build"
    grouped = run(mode="processes", processes=2, frames=50, swap=swap)
    assert grouped["sum_rate"] == pytest.approx(run(frames=50)["sum_rate"], abs=1e-9)


def test_the_flag_lies_over_a_file_s_mode_and_a_sweep_s(cli, tmp_path):
    assert quick().changed(processes=2).mode == "processes"
    assert csiloop.Scenario(processes=2).changed(mode="inline").processes is None
    sweep = ("sweep", "--frames=10", "--out", tmp_path, "--json")
    (row,) = cli(*sweep, "--processes=2")["rows"]
    assert row["scenario"]["processes"] == 2
    # The same point, so it is reused.
    assert cli(*sweep)["rows"] == [row]


@pytest.mark.parametrize("other", ["--mode=inline", "--part=terminals", "--external=precoder"])
def test_what_places_blocks_in_another_way_is_refused(cli, other):
    assert "--processes" in cli("run", "--frames=4", "--processes=2", other, status=2)
