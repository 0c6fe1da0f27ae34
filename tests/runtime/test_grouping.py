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


def assert_the_same_when_grouped(folder, code, setting, naming):
    def rate(name, **placing):
        # A file for each run, so that each starts from a fresh module.
        (folder / name).write_text(code)
        return run(frames=50, **placing, **{setting: naming.format(folder / name)})["sum_rate"]

    grouped = rate("grouped.py", mode="processes", processes=2)
    assert grouped == pytest.approx(rate("inline.py"), abs=1e-9)


def test_the_trial_reads_nothing_of_a_swapped_block_s_file(tmp_path):
    # A forked process would still move the open file's position.
    np.linspace(0, 3, 50).tofile(tmp_path / "gains")
    code = (
        "import csiloop, numpy\n"
        f"GAINS = open('{tmp_path}/gains', 'rb', buffering=0)\n"
        "class Scaled(csiloop.Block):\n"
        "    def work(self, response):\n"
        "        gains = numpy.frombuffer(GAINS.read(8 * len(response)))\n"
        "        return response * gains[:, None, None, None]\n"
        "def build(system, stock):\n"
        "    return Scaled(inputs=stock.inputs, outputs=stock.outputs)\n"
    )
    assert_the_same_when_grouped(tmp_path, code, "swap", "estimator={}:build")


def test_the_trial_leaves_a_scheme_s_module_as_it_was(tmp_path):
    code = (
        "import csiloop, numpy\n"
        "NOISE = numpy.random.default_rng(1)\n"
        "class Noisy(csiloop.Scheme):\n"
        "    message = csiloop.Message.emulated((4, 64))\n"
        "    def encode(self, channel, random):\n"
        "        return channel + NOISE.normal(size=channel.shape)\n"
        "    def reconstruct(self, message, random):\n"
        "        return message\n"
    )
    assert_the_same_when_grouped(tmp_path, code, "scheme", "{}:Noisy")


@pytest.mark.parametrize("count", [0, 2.5, "2"])
def test_only_a_whole_number_of_processes_will_do(count):
    graph = chain(THIN)
    graph.processes = count
    with pytest.raises(csiloop.InputError, match="give a whole number"):
        graph.run("processes")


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
