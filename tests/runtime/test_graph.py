import numpy as np
import pytest

from csiloop import (
    Block,
    Delay,
    EndOfStream,
    Flowgraph,
    InputError,
    Port,
    RunError,
    Tag,
    VectorSink,
    VectorSource,
)

NUMBER = Port((), np.int64)
both_modes = pytest.mark.parametrize("mode", ["inline", "processes"])


class Add(Block):
    def __init__(self, name=None):
        super().__init__(name, inputs={"a": NUMBER, "b": NUMBER}, outputs={"sum": NUMBER})

    def start(self):
        self.largest_batch = 0

    def work(self, a, b):
        self.largest_batch = max(self.largest_batch, len(a))
        return a + b

    def result(self):
        return {"largest_batch": self.largest_batch}


class Apply(Block):
    def __init__(self, function, name=None, port=NUMBER):
        super().__init__(name, inputs={"x": port}, outputs={"y": port})
        self.function = function

    def work(self, x):
        return self.function(self, x)


def chain(function, frames=20, **options):
    graph = Flowgraph(frames, **options)
    graph.connect(VectorSource(np.arange(20), name="source"), Apply(function))
    return graph


def output_of(graph, output, mode):
    sink = graph.probe(output)
    return graph.run(mode)[sink.name]["frames"]


@both_modes
@pytest.mark.parametrize(("delay", "batch"), [(1, None), (3, 2), (5, 64)])
def test_a_cycle_runs_through_its_delay(mode, delay, batch):
    graph, add = Flowgraph(50, batch), Add()
    graph.connect(VectorSource(np.arange(50)), add, Delay(NUMBER, delay, initial=100), add["b"])
    sink = graph.probe("add.sum")
    report = graph.run(mode)
    assert report[sink.name]["frames"].tolist() == [
        100 + sum(range(t, -1, -delay)) for t in range(50)
    ]
    assert report["add"]["largest_batch"] <= delay


@both_modes
def test_a_diamond_with_a_delay_longer_than_the_queues_does_not_lock(mode):
    graph, source, add = Flowgraph(100, batch=2), VectorSource(np.arange(100)), Add()
    graph.connect(source, add)
    graph.connect(source, Delay(NUMBER, 37), add["b"])
    assert output_of(graph, "add", mode).tolist() == [t + max(t - 37, 0) for t in range(100)]


@both_modes
def test_the_shortest_source_ends_an_endless_one(mode):
    graph, add = Flowgraph(batch=4), Add()
    graph.connect(VectorSource(np.arange(10), name="short"), add)
    graph.connect(VectorSource([1, 2], repeat=True), add["b"])
    assert output_of(graph, "add", mode).tolist() == [t + 1 + t % 2 for t in range(10)]


@both_modes
def test_a_block_can_end_the_stream_or_change_the_rate(mode):
    class Repeat(Apply):
        variable_rate = True

    def repeat(block, x):
        if block.frame >= 6:
            raise EndOfStream
        return np.repeat(x, 9)

    graph = Flowgraph(batch=2)
    graph.connect(VectorSource(np.arange(8), repeat=True), Repeat(repeat))
    assert np.array_equal(output_of(graph, "repeat", mode), np.repeat(np.arange(6), 9))


@both_modes
def test_tags_travel_with_their_frames_once(mode):
    def mark(block, x):
        block.tags += [Tag(int(frame), "mark", {"at": int(frame)}) for frame in x if frame % 7 == 0]
        return x

    graph, add = chain(mark, batch=3), Add()
    graph.connect(graph["apply"], add)
    graph.connect(graph["apply"], add["b"])
    sink = graph.probe("add")
    assert graph.run(mode)[sink.name]["tags"] == [[t, "mark", {"at": t}] for t in (0, 7, 14)]


@both_modes
def test_a_graph_runs_twice_alike_and_a_swapped_block_keeps_the_noise(mode):
    def noisy(block, x):
        return x + block.random.bytes((len(x),))

    graph = chain(noisy, seed=5)
    first = output_of(graph, "apply", mode)
    graph.replace("apply", Apply(lambda block, x: -noisy(block, x), name="other"))
    assert np.array_equal(graph.run(mode)["apply_y"]["frames"], -first)
    assert len(set(first - np.arange(20))) > 10


@both_modes
def test_frames_of_no_bytes_flow(mode):
    graph = Flowgraph(5)
    graph.connect(
        VectorSource(np.zeros((5, 3, 0), np.uint8)),
        Apply(lambda _, x: x, port=Port((3, 0), np.uint8)),
    )
    assert output_of(graph, "apply", mode).shape == (5, 3, 0)


@both_modes
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda _, x: 1 / 0, r"ZeroDivisionError: division by zero \(test_graph.py:\d+\)"),
        (lambda _, x: x[1:], "frames for a batch"),
        (lambda _, x: x * 0.5, r"apply.y carries frames of int64\[\], but got an array of float64"),
        (lambda _, x: None, "returned 0 arrays"),
        (lambda _, x: x.__iadd__(1), "read-only"),
    ],
)
def test_a_failing_block_is_named_with_the_cause(mode, function, cause):
    with pytest.raises(RunError, match=f"block 'apply' failed: .*{cause}"):
        chain(function).run(mode)


def test_connect_names_both_ports():
    with pytest.raises(
        InputError,
        match=r"vector_source.output, which gives float64\[2\], to add.a, which takes int64",
    ):
        Flowgraph().connect(VectorSource(np.zeros((4, 2))), Add())
    graph = chain(None)
    with pytest.raises(InputError, match="source.output feeds it"):
        graph.connect(VectorSource([1]), graph["apply"])
    with pytest.raises(InputError, match="two blocks are named 'apply'"):
        graph.connect(graph["source"], Apply(None))
    with pytest.raises(InputError, match="no input 'x'"):
        graph.replace("apply", Add())
    with pytest.raises(InputError, match="did you mean 'apply'"):
        graph.probe("aply")


def test_a_graph_is_checked_before_it_runs():
    graph, add = Flowgraph(5), Add()
    graph.connect(VectorSource([1]), add, VectorSink(NUMBER))
    with pytest.raises(InputError, match="add.b is not connected"):
        graph.run()
    graph.connect(add, add["b"])
    with pytest.raises(InputError, match="add -> add has no Delay"):
        graph.run()


def test_a_block_called_directly_checks_its_arrays():
    assert Add()([1, 2], b=[3, 4]).tolist() == [4, 6]
    with pytest.raises(InputError, match="as many frames"):
        Add()([1], [1, 2])
    with pytest.raises(InputError, match="takes the inputs a, b"):
        Add()([1])
