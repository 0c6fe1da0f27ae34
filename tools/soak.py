"""Runs a million frames in processes. None may be lost, and memory must stay flat.

    python tools/soak.py [FRAMES]

Needs Linux and psutil. Exits with 1 if either check fails.
"""

import statistics
import sys

import psutil

import csiloop

# The queues fill and the allocator settles in the first part of a run.
MOST_GROWTH = 1.1


def main(frames):
    graph = csiloop.downlink_flowgraph(csiloop.System(csiloop.Scenario(frames=frames)))
    samples, counts, calls = [], {}, 0

    def watch(status):
        nonlocal calls
        calls += 1
        counts.update({name: status.frames(name) for name in status.names})
        children = psutil.Process().children()
        if calls % 5 == 0 and max(counts.values()) < frames:
            samples.append(sum(child.memory_info().rss for child in children) / 2**20)

    report = graph.run("processes", watch=watch)
    quarter = len(samples) // 4
    if not quarter:
        sys.exit("too short a run to judge memory; give more frames")
    early, late = (
        statistics.median(samples[quarter : 2 * quarter]),
        statistics.median(samples[-quarter:]),
    )
    short = [name for name, count in counts.items() if count != frames]
    print(
        f"{report['meter']['frames']:,} frames through {len(counts)} processes in "
        f"{report.seconds:.0f} s"
    )
    print(f"blocks that missed frames: {', '.join(short) or 'none'}")
    print(
        f"resident memory, summed: {early:.0f} MiB in the second quarter, {late:.0f} MiB in the "
        "last"
    )
    return 1 if short or late > MOST_GROWTH * early else 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
