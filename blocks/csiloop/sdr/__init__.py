"""Bridges to GNU Radio, srsRAN-style radios and SigMF. docs/sdr.md describes them."""

from csiloop.sdr.playback import RecordingSource
from csiloop.sdr.radio_blocks import PduSink, PduSource, RadioSink, RadioSource
from csiloop.sdr.radio_link import RadioLink
from csiloop.sdr.recorder import Recorder
from csiloop.sdr.throttle import Throttle

__all__ = [
    "PduSink",
    "PduSource",
    "RadioLink",
    "RadioSink",
    "RadioSource",
    "Recorder",
    "RecordingSource",
    "Throttle",
]
