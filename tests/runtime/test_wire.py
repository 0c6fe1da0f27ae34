import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from csiloop import Port, Tag
from csiloop.runtime import wire

PORT = Port((2, 3))
GOOD = {"version": 1, "kind": "data", "frame": 5, "dtype": "<c8", "shape": [1, 2, 3], "tags": []}
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=3),
)


def receive(raw, payload=bytes(48)):
    header = wire.unpack(raw)
    return header["kind"] == "data" and wire.unpack_data(header, payload, PORT, 5)


@given(
    arrays.arrays(st.sampled_from(["c8", "f8", "u1", "i8", "?"]), arrays.array_shapes(max_dims=4)),
    st.integers(0, 2**40),
)
def test_any_array_comes_back(frames, first):
    tags = [Tag(first, "key", [1, "two"])]
    header = wire.unpack(wire.pack_data(first, frames, tags))
    back, back_tags = wire.unpack_data(
        header, frames.tobytes(), Port(frames.shape[1:], frames.dtype), first
    )
    assert (back.tobytes(), back.shape, back_tags) == (frames.tobytes(), frames.shape, tags)


def test_the_header_is_the_documented_map_and_the_payload_is_not_copied():
    frames = np.ones((1, 2, 3), np.complex64)
    assert msgpack.unpackb(wire.pack_data(5, frames, [])) == GOOD
    assert np.shares_memory(
        receive(msgpack.packb(GOOD | {"later": 1}), memoryview(frames).cast("B"))[0], frames
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "wire version 2"),
        ({"kind": "pickle"}, "unknown kind"),
        ({"frame": 6}, "frame 6 where frame 5 was due"),
        ({"frame": "5"}, "'frame' is no int"),
        ({"dtype": "|O"}, "where the port takes"),
        ({"shape": [1, 3, 2]}, "where the port takes"),
        ({"shape": [2**50, 2, 3]}, "48 bytes for an array of"),
        ({"shape": [0, 2, 3]}, "at least one frame"),
        ({"tags": [[9, "late", 0]]}, "tags"),
        ({"padding": bytes(2**20)}, "over the limit"),
    ],
)
def test_a_bad_header_is_refused(change, cause):
    with pytest.raises(wire.WireError, match=cause):
        receive(msgpack.packb(GOOD | change))


def test_every_truncation_is_refused():
    raw = msgpack.packb(GOOD)
    for cut in [(raw[:length],) for length in range(len(raw))] + [
        (raw, bytes(n)) for n in range(48)
    ]:
        with pytest.raises(wire.WireError):
            receive(*cut)


@given(
    st.binary()
    | st.dictionaries(st.sampled_from(list(GOOD)), VALUES).map(lambda d: msgpack.packb(GOOD | d))
)
def test_any_header_gives_the_right_frames_or_a_wire_error(raw):
    with contextlib.suppress(wire.WireError):
        found = receive(raw)
        assert not found or found[0].shape == (1, 2, 3)
