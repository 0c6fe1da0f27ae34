"""A precoder that knows nothing of csiloop but docs/wire-format.md.

    csiloop run --external precoder --address ipc:///tmp/loop
    python flowgraphs/outside_precoder.py ipc:///tmp/loop

It is written for the default sizes and SNR, and takes one frame at a time.
"""

import sys

import msgpack
import numpy as np
import zmq

FOLDER, USERS, ANTENNAS, SYMBOLS, TONES, SNR = sys.argv[1], 4, 4, 10, 64, 10.0
INPUTS = {"csit": ("reconstructor", ANTENNAS), "symbols": ("data", SYMBOLS)}
READERS = {"data_modulator.symbols": "signal", "meter.beams": "beams"}

context = zmq.Context()
context.rcvtimeo = 60_000


def header(kind, **fields):
    return msgpack.packb({"version": 1, "kind": kind, **fields})


def parse(raw):
    message = msgpack.unpackb(raw)
    if message["kind"] == "error":
        sys.exit(message["cause"])
    return message


def next_frame(socket):
    """Return the next frame from an input, or None at the end of the stream."""
    while True:
        raw, *payload = socket.recv_multipart()
        message = parse(raw)
        if message["kind"] == "data":
            socket.send(header("credit", until=message["frame"] + 2))
            return np.frombuffer(payload[0], message["dtype"]).reshape(message["shape"])[0]
        if message["kind"] == "end":
            socket.send(header("done"))
            return None


def hear_a_reader():
    identity, raw = router.recv_multipart()
    message = parse(raw)
    if message["kind"] == "ready":
        ports[identity] = READERS[message["edge"]]
        router.send_multipart([identity, header("welcome")])
    if message["kind"] == "done":
        del credit[identity]
    else:
        credit[identity] = message["until"]


def precode(csit, symbols):
    inverse = np.linalg.pinv(csit.transpose(2, 0, 1).astype(complex)).transpose(2, 1, 0)
    beams = inverse / np.linalg.norm(inverse, axis=1, keepdims=True) * np.sqrt(SNR / USERS)
    return {"signal": np.einsum("kmn,ksn->msn", beams, symbols), "beams": beams}


router, ports, credit, inputs = context.socket(zmq.ROUTER), {}, {}, {}
router.sndhwm = 0
router.bind(f"{FOLDER}/precoder")
for port, (producer, rows) in INPUTS.items():
    inputs[port] = context.socket(zmq.DEALER)
    inputs[port].connect(f"{FOLDER}/{producer}")
    inputs[port].send(
        header("ready", edge=f"precoder.{port}", dtype="<c8", shape=[USERS, rows, TONES], until=1)
    )

frame = 0
while True:
    while len(ports) < len(READERS) or min(credit.values()) <= frame:
        hear_a_reader()
    arrays = {port: next_frame(socket) for port, socket in inputs.items()}
    if any(array is None for array in arrays.values()):
        break
    outputs = precode(**arrays)
    for identity, port in ports.items():
        batch = np.ascontiguousarray(outputs[port][None], "<c8")
        router.send_multipart(
            [identity, header("data", frame=frame, dtype="<c8", shape=batch.shape), batch]
        )
    frame += 1

for identity in ports:
    router.send_multipart([identity, header("end", frame=frame)])
while credit:
    hear_a_reader()
context.destroy(linger=1000)
