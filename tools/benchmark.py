"""Times csiloop beside Sionna, and wherever else users wait. See docs/performance.md.

    python tools/benchmark.py --sionna PATH/TO/ITS/bin/python [SECTION ...]

Run it on an otherwise idle Linux machine with at least two cores.
"""

import argparse
import contextlib
import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import threadpoolctl

import csiloop

COMMON = {
    "scheme": "analog,clusters=8",
    "alpha_fb": 8,
    "antennas": 4,
    "users": 4,
    "subcarriers": 64,
}
A = COMMON | {"domain": "frequency", "csir": "perfect"}
B = COMMON | {"domain": "time", "csir": "lmmse"}
C = A | {"antennas": 32, "users": 8, "subcarriers": 1024}
WORKLOADS = {
    "A": (A, [64, 128, 256, 1024]),
    "B": (B, [8, 16, 32, 64, 128]),
    "C": (C, [1, 2, 4, 8]),
}
DENSE_URBAN = Path(__file__).parent.parent / "flowgraphs" / "dense_urban.toml"
GROWN = {
    "as it is": {},
    "40 users": {"users": 40},
    "320 ports": {"array": "10x16x2"},
    "6,240 tones": {"subcarriers": 8192, "occupied_subcarriers": 6240, "sample_rate": 122.88e6},
}
COMMAND = [sys.executable, "-m", "csiloop"]


@contextlib.contextmanager
def on_cores(count):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def flags(settings):
    return [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]


def output_of(*command):
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def changed(options, **changes):
    return argparse.Namespace(**vars(options) | changes)


def fastest(runs):
    return max(runs, key=lambda run: run["frames_per_s"])


def best_run(settings, batches, options):
    """The fastest of `csiloop run` over the batch sizes, each run for about the given time."""
    pace = output_of(*COMMAND, "run", "--json", *flags(settings | {"frames": 1000}))["frames_per_s"]
    frames = max(int(pace * options.seconds), 200)
    runs = [
        output_of(
            *COMMAND,
            "run",
            "--json",
            *flags(settings | {"frames": frames} | ({"batch": batch} if batch else {})),
        )
        for batch in batches * options.repeats
    ]
    return fastest(runs)


def wall_seconds(command, repeats):
    def once():
        began = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(repeats))


def peer(options):
    if not options.sionna:
        print("Sionna was not given (--sionna), so the peer is plain NumPy.")
    for name, (settings, batches) in WORKLOADS.items():
        job = json.dumps(settings | {"batches": batches, "seconds": options.seconds})
        script, once = Path(__file__).with_name("benchmark_peer.py"), changed(options, repeats=1)
        # In turns, because a shared machine's speed drifts from minute to minute.
        with on_cores(1):
            rounds = [
                (
                    output_of(options.sionna or sys.executable, script, job),
                    best_run(settings | {"mode": "inline"}, batches, once),
                    best_run(settings | {"mode": "inline"}, [None], once),
                )
                for _ in range(options.repeats)
            ]
        theirs, ours, default = map(fastest, zip(*rounds, strict=True))
        error = math.hypot(theirs["standard_error"], ours["sum_rate_ci95"] / 1.96)
        if abs(ours["sum_rate"] - theirs["sum_rate"]) > 4 * error:
            sys.exit(
                f"{name}: the sum rates differ, {ours['sum_rate']} against {theirs['sum_rate']}"
            )
        ratio = max(ours["frames_per_s"], default["frames_per_s"]) / theirs["frames_per_s"]
        print(
            f"{name}: csiloop {ours['frames_per_s']:,.0f} frames/s at its best batch and "
            f"{default['frames_per_s']:,.0f} by default, {theirs['peer']} "
            f"{theirs['frames_per_s']:,.0f}: {ratio:.1f} times. "
            f"Sum rates {ours['sum_rate']:.3f} and {theirs['sum_rate']:.3f} +- {error:.3f}."
        )


def processes(options):
    # Longer, because a process's first batches pay for fresh pages.
    once = changed(options, seconds=5 * options.seconds, repeats=1)
    placings = {"inline": {"mode": "inline"}, "2 processes": {"processes": 2}, "one a block": {}}
    with on_cores(2):
        turns = [
            [best_run(B | placing, [None], once)["frames_per_s"] for placing in placings.values()]
            for _ in range(options.repeats)
        ]
    speeds = np.max(turns, axis=0)
    for name, speed in zip(placings, speeds, strict=True):
        print(
            f"B, {name}: {speed:,.0f} frames/s, {speed / speeds[0]:.2f} of inline, "
            f"{speed * 14 * 80 / 1e6:.1f} Msample/s per antenna."
        )


def etype2(options):
    scenario = csiloop.load_scenario(DENSE_URBAN).changed(feedback_bits=1000)
    for combination, at_once in itertools.product((1, 6), (512, 4)):
        name = f"nr-etype2,combination={combination},subbands=13"
        scheme = csiloop.System(scenario.changed(scheme=name)).scheme
        batches = scheme.setup.training_channels(512).reshape(-1, at_once, 1, 32, 624)

        def encode(scheme=scheme, batches=batches):
            for batch in batches:
                scheme.encode(batch, csiloop.RandomStream(0, "benchmark"))

        with on_cores(1), threadpoolctl.threadpool_limits(1):
            seconds = min(timeit.repeat(encode, number=1, repeat=2 * options.repeats))
        print(f"{name}, {at_once} at a time: {512 / seconds:,.0f} reports/s.")


def tree(options):
    for channel, alpha in itertools.product(("paper5", "sui4"), (2, 4, 6)):
        settings = A | {"channel": channel, "alpha_fb": alpha, "mode": "inline"}
        with on_cores(1):
            ours, scalar = (
                best_run(settings | {"scheme": name}, [None], options)["frames_per_s"]
                for name in ("tree", "td-greedy")
            )
        print(
            f"tree on {channel} at alpha_fb {alpha}: {ours:,.0f} frames/s, 1/{scalar / ours:.0f} "
            "of td-greedy."
        )


class Gate(csiloop.Block):
    """Lets a source give its next frame only when the last one has been through the loop."""

    def __init__(self, source, token):
        super().__init__(source.name, inputs={"token": token}, outputs=source.outputs)
        self.source = source

    def start(self):
        self.times = []

    def work(self, token):
        self.times.append(time.perf_counter())
        return self.source(len(token))

    def result(self):
        return {"latencies": np.diff(self.times)}


def latency(options):
    for mode in ("inline", "processes"):
        graph = csiloop.downlink_flowgraph(
            csiloop.System(csiloop.Scenario(**B, frames=3000, batch=1))
        )
        last = graph["symbol_meter"]["equalized"]
        token = csiloop.Delay(last.block.outputs["equalized"])
        graph.connect(last, token)
        for name in ("fading", "pilots", "data"):
            graph.replace(name, Gate(graph[name], token.outputs["output"]))
            graph.connect(token, graph[name])
        with on_cores(2):
            median, tail = 1e3 * np.percentile(graph.run(mode)["fading"]["latencies"], [50, 99])
        print(
            f"Lock-step latency of B, {mode}: median {median:.2f} ms, 99th percentile {tail:.2f} "
            "ms."
        )


def startup(options):
    def first_run():
        with tempfile.TemporaryDirectory() as cache:
            return wall_seconds(["env", f"NUMBA_CACHE_DIR={cache}", *COMMAND, "run"], 1)

    print(f"The first run: {min(first_run() for _ in range(options.repeats)):.1f} s.")
    imports = wall_seconds([sys.executable, "-c", "import numpy, scipy.fft, numba, zmq"], 7)
    short = wall_seconds([*COMMAND, "run", "--frames=100"], 7)
    print(
        f"A 100-frame run in processes: {short:.2f} s, {short / imports:.1f} times the imports "
        f"({imports:.2f} s). --help: {wall_seconds([*COMMAND, 'run', '--help'], 7):.2f} s."
    )


def sweep(options):
    def seconds(workers):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"alpha_fb": "1:12:1", "frames": 100_000, "workers": workers, "out": folder}
            return wall_seconds(
                [*COMMAND, "sweep", "--scheme=analog", "--scheme=td-greedy", *flags(settings)], 1
            )

    one, two = seconds(1), seconds(2)
    print(
        f"A sweep of 24 points: {one:.1f} s with one worker, {two:.1f} s with two: "
        f"{one / two:.2f} times."
    )


def figures(options):
    with tempfile.TemporaryDirectory() as folder:
        print(
            f"csiloop figures: {wall_seconds([*COMMAND, 'figures', f'--out={folder}'], 1):.0f} s."
        )


def measured_run(*arguments):
    """Return the result of `csiloop run`, with its whole time and its peak memory."""
    began, command = time.perf_counter(), [*COMMAND, "run", "--json", "--mode=inline", *arguments]
    child = subprocess.Popen(command, stdout=subprocess.PIPE)
    printed = child.stdout.read()
    _, child.returncode, usage = os.wait4(child.pid, 0)
    spent = {"seconds": time.perf_counter() - began, "mebibytes": usage.ru_maxrss / 1024}
    return json.loads(printed) | spent


def growth(options):
    # With tree, as 5G has no codebook for 320 ports.
    for name, settings in GROWN.items():
        frames = 4 if settings else 40
        run = measured_run(DENSE_URBAN, *flags(settings | {"scheme": "tree", "frames": frames}))
        each = 1 / run["frames_per_s"]
        print(
            f"Dense urban, {name}: {run['seconds'] - frames * each:.0f} s to start, "
            f"{1e3 * each:,.0f} ms a frame, {run['mebibytes'] / 1024:.1f} GiB."
        )


def scaling(options):
    def peak_mebibytes(settings):
        return measured_run(*flags(settings))["mebibytes"]

    short, long = (peak_mebibytes(B | {"frames": frames}) for frames in (2000, 200_000))
    large = peak_mebibytes({"antennas": 64, "users": 16, "subcarriers": 4096, "frames": 20})
    print(f"Peak memory of B: {short:.0f} MiB for 2,000 frames, {long:.0f} MiB for 200,000.")
    print(f"Peak memory with 64 antennas, 16 users and 4096 subcarriers: {large:.0f} MiB.")
    for size in (64, 256, 1024, 4096):
        speed = best_run(B | {"mode": "inline", "subcarriers": size}, [None], options)[
            "frames_per_s"
        ]
        print(f"B with {size} subcarriers: {1e9 / speed / size:.0f} ns per frame and subcarrier.")


SECTIONS = {
    section.__name__: section
    for section in (
        peer,
        processes,
        latency,
        startup,
        figures,
        sweep,
        scaling,
        growth,
        etype2,
        tree,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; default all"
    )
    parser.add_argument("--sionna", metavar="PYTHON", help="an interpreter that has Sionna 2")
    parser.add_argument("--seconds", type=float, default=1.0, help="for each timing")
    parser.add_argument(
        "--repeats", type=int, default=3, help="timings of each, of which the best counts"
    )
    arguments = parser.parse_args()
    if wrong := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown section {wrong.pop()}")
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments)
