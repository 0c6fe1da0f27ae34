"""Fuzzes the wire and PMT parsers with atheris (pip install atheris).

    python tools/fuzz.py wire -max_total_time=60
    python tools/fuzz.py pmt -max_total_time=60

A parser may refuse its input with its own error. Anything else is a fault.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack
import numpy as np

with atheris.instrument_imports(
    include=["csiloop.runtime.wire", "csiloop.sdr.pmt", "csiloop.sdr.payloads"]
):
    from csiloop import Port, RunError, Tag
    from csiloop.runtime import wire
    from csiloop.sdr import payloads, pmt


def fuzz_wire(raw):
    with contextlib.suppress(wire.WireError):
        header = wire.unpack(raw)
        if header["kind"] == "data":
            frames, tags = wire.unpack_data(header, bytes(48), Port((2, 3)), 0)
            wire.pack_data(0, frames, tags)


def fuzz_pmt(raw):
    with contextlib.suppress(pmt.PmtError):
        value = pmt.decode(raw)
        msgpack.packb(pmt.as_plain(value))
        pmt.decode(pmt.encode(value))
    for pass_tags in (False, True):
        with contextlib.suppress(RunError):
            payloads.decode_payload(raw, pass_tags)


def seeds(target):
    if target == "wire":
        data = wire.pack_data(0, np.zeros((1, 2, 3), np.complex64), [Tag(0, "key", {"a": [1.5]})])
        return [data, wire.pack("ready", edge="a.b", dtype="<c8", shape=[2], until=1, settings={})]
    captured = json.loads(
        (Path(__file__).parents[1] / "tests/reference/gnuradio_wire.json").read_text()
    )
    messages = [
        message["frames_hex"][-1] for case in captured["stream"] for message in case["messages"]
    ]
    return [bytes.fromhex(text) for text in messages + [case["hex"] for case in captured["pmt"]]]


if __name__ == "__main__":
    targets = {"wire": fuzz_wire, "pmt": fuzz_pmt}
    if sys.argv[1:2] not in (["wire"], ["pmt"]):
        sys.exit(__doc__)
    corpus = Path(tempfile.mkdtemp(prefix="csiloop-corpus-"))
    for index, seed in enumerate(seeds(sys.argv[1])):
        (corpus / str(index)).write_bytes(seed)
    atheris.Setup([sys.argv[0], str(corpus), *sys.argv[2:]], targets[sys.argv[1]])
    atheris.Fuzz()
