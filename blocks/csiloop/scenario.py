"""Every setting of a run. The command line's flags and a scenario file's keys come from here."""

import re
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from csiloop.errors import InputError, unknown
from csiloop.usercode import STOCK, split_swap

#: The settings that say how a run is carried out, and change none of its numbers.
PLACING = {"mode", "processes", "batch"}

Modulation = Literal["bpsk", "qpsk", "16qam", "64qam", "256qam"]


def _split_numbers(value: Any) -> Any:
    """Read `0.5,0.3`, and `0,5;0,3` with decimal commas."""
    if isinstance(value, str):
        pieces = value.replace(",", ".").split(";") if ";" in value else value.split(",")
        return [piece.strip() for piece in pieces]
    return [value] if isinstance(value, int | float) else value


def _array_shape(text: str) -> tuple[int, int, int]:
    found = re.fullmatch(r"([1-9]\d{0,3})x([1-9]\d{0,3})x([12])", re.sub(r"\s", "", text.lower()))
    if not found:
        raise InputError(
            f"cannot read --array {text}; write ROWSxCOLUMNSxPOLARISATIONS with 1 or 2 "
            "polarisations, as in 2x8x2"
        )
    return int(found[1]), int(found[2]), int(found[3])


def _tidy_swaps(value: Any) -> tuple[str, ...] | None:
    swaps = [split_swap(text) for text in (value if isinstance(value, list | tuple) else [value])]
    if len(dict(swaps)) < len(swaps):
        raise InputError("--swap names a block twice; to compare the two, use csiloop sweep")
    return tuple(f"{block}={code}" for block, code in sorted(swaps) if code != STOCK) or None


_Listed = (BeforeValidator(_split_numbers), Field(min_length=1, max_length=4096))
Amounts = Annotated[tuple[Annotated[float, Field(ge=0, le=1e12)], ...], *_Listed]
Gains = Annotated[tuple[Annotated[float, Field(ge=-100, le=100)], ...], *_Listed]

#: The first setting under each heading of `--help`.
SECTIONS = {
    "scheme": "Feedback",
    "snr_db": "Downlink",
    "channel": "Channel",
    "channel_axes": "Measured channel",
    "domain": "Run",
}
# Different ways to say one thing. A scenario may use one way of each.
_ALTERNATIVES = (
    (("alpha_fb",), ("feedback_bits",)),
    (("channel",), ("tap_powers",), ("path_delays_us", "path_powers")),
    (("doppler",), ("speed_kmh",)),
)


def _setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Scenario(pydantic.BaseModel):
    """The settings of one run. None means that the value follows from the others.

    >>> Scenario(scheme="analog", snr_db=20).snr_db
    20.0
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    scheme: str = _setting("td-greedy", "NAME[,key=value...] or FILE.py:Class; see csiloop list.")
    alpha_fb: float | None = _setting(
        None, "Budget: channel uses per antenna. [default: 8]", gt=0, le=1e5
    )
    feedback_bits: int | None = _setting(
        None, "The budget in bits per user and frame instead.", ge=1, le=10**7
    )
    feedback_snr_db: float | None = _setting(
        None, "SNR of the uplink. [default: --snr-db]", ge=-100, le=200
    )
    link: Literal["ideal", "qam", "coded"] = _setting("ideal", "How bits cross the uplink.")
    link_modulation: Modulation | None = _setting(None, "Of a noisy link. [default: automatic]")
    link_rate: Literal["1/12", "1/6", "1/3", "1/2", "2/3", "3/4", "5/6"] | None = _setting(
        None, "Of a coded link. [default: automatic]"
    )
    delay: int = _setting(0, "Frames until feedback steers the beams.", ge=0, le=10**4)
    report_period: int | None = _setting(
        None, "Frames between reports. [default: 1]", ge=1, le=10**4
    )
    ack_delay: int | None = _setting(
        None,
        "Reports until an encoder with memory learns if one arrived. [default: 1]",
        ge=1,
        le=10**4,
    )
    predictor: Literal["none", "wiener"] = _setting("none", "Predict the channel across the delay.")

    snr_db: float = _setting(
        10.0, "Total transmit power over noise, per subcarrier.", ge=-100, le=200
    )
    antennas: int = _setting(4, "At the base station.", ge=1)
    users: int = _setting(4, "Terminals.", ge=1)
    user_antennas: int | None = _setting(None, "Of each terminal: 1, 2 or 4. [default: 1]", ge=1)
    rank: int | None = _setting(None, "Layers for each terminal. [default: 1]", ge=1, le=4)
    subcarriers: int = _setting(64, "The FFT size.", ge=1)
    occupied_subcarriers: int | None = _setting(None, "Use only this many, around DC.", ge=1)
    cyclic_prefix: int | None = _setting(
        None, "In samples. [default: 16, or what covers the channel]", ge=0
    )
    data_symbols: int = _setting(10, "OFDM symbols of data in a frame.", ge=1)
    modulation: Modulation = _setting("qpsk", "Of the data.")
    csir: Literal["perfect", "ls", "lmmse"] = _setting(
        "lmmse", "How terminals learn their channels."
    )
    precoder: Literal["zf", "rzf", "mrt"] = _setting("zf", "Zero forcing, regularised, or matched.")
    user_selection: Literal["round-robin", "greedy", "proportional-fair"] = _setting(
        "round-robin", "Who is served in a frame."
    )

    channel: str | None = _setting(
        None,
        "A model's name, a profile in .csv, or responses in .npy, .npz, .mat or .h5. "
        "[default: paper5]",
    )
    tap_powers: Amounts | None = _setting(None, "A channel of independent taps: linear powers.")
    path_delays_us: Amounts | None = _setting(None, "A channel of paths: their delays.")
    path_powers: Amounts | None = _setting(None, "Those paths' linear powers.")
    delay_spread_ns: float | None = _setting(
        None, "Of the TDL and CDL models. [default: 100]", gt=0, le=1e9
    )
    sample_rate: float = _setting(1e6, "In hertz.", gt=0, le=1e12)
    pulse: Literal["triangular", "raised-cosine", "exact"] = _setting(
        "triangular", "Through which paths become taps; exact keeps their delays as they are."
    )
    rolloff: float | None = _setting(None, "Of the raised cosine. [default: 0.25]", ge=0, le=1)
    normalize_channel: bool = _setting(False, "Scale the profile to unit mean power.")
    antenna_correlation: float = _setting(
        0.0, "Between neighbours; it falls exponentially.", ge=0, lt=1
    )
    array: str | None = _setting(
        None, "The base station's ROWSxCOLUMNSxPOLARISATIONS. [default: a line of --antennas]"
    )
    array_spacing: Amounts | None = _setting(
        None, "Horizontal and vertical, in wavelengths. [default: 0.5,0.5]"
    )
    downtilt_deg: float | None = _setting(
        None, "Of the array. [default: to suit the channel]", ge=-90, le=90
    )
    site_distance_m: float | None = _setting(None, "Of uma and umi. [default: 200]", gt=0)
    bearings: Literal["random", "table"] | None = _setting(
        None, "Of a CDL channel's users: each its own, or the table's. [default: random]"
    )
    user_gains_db: Gains | None = _setting(None, "One for each user.")
    doppler: float | None = _setting(
        None,
        "Maximum Doppler shift times the frame's duration. [default: independent frames]",
        ge=0,
        le=10,
    )
    speed_kmh: float | None = _setting(
        None, "Gives the Doppler shift, with --carrier-ghz.", ge=0, le=1e5
    )
    carrier_ghz: float | None = _setting(
        None, "The carrier frequency. [default: 4 for TR 38.901]", gt=0, le=1e4
    )
    frame_ms: float | None = _setting(
        None, "The time between frames, for a speed. [default: the waveform's length]", gt=0, le=1e6
    )

    channel_axes: str | None = _setting(
        None, "The file's order. [default: frame,user,antenna,subcarrier]"
    )
    channel_tones: str | None = _setting(None, "The file's subcarriers, such as -28:-1,1:28.")
    channel_keep_tones: str | None = _setting(
        None, "Which of those to use. [default: all that are not empty]"
    )
    channel_variable: str | None = _setting(None, "The array, such as H or data.user{:}.channel.")
    channel_offset: float | None = _setting(
        None, "Was added to the real and imaginary parts. [default: 0, or CsiNet's 0.5 if found]"
    )
    channel_align: Literal["fitted", "none"] | None = _setting(
        None,
        "Take each snapshot's timing offset and phase off, or keep it as stored. "
        "[default: fitted; none for angle-delay files and our data sets]",
    )
    channel_gain: Literal["learned", "snapshot"] | None = _setting(
        None,
        "One gain for the file, or unit power for each snapshot. "
        "[default: learned; snapshot for samples]",
    )
    learn_frames: int | None = _setting(
        None, "Frames or samples that give the statistics. [default: a fifth]", ge=1
    )

    domain: Literal["time", "frequency"] = _setting(
        "time", "Send waveforms, or take the shortcut that gives rates alone."
    )
    mode: Literal["processes", "inline"] = _setting(
        "processes", "A process for each block, or one for all."
    )
    processes: int | None = _setting(
        None, "Group the blocks into so many. [default: one for each block]", ge=1, le=1024
    )
    frames: int = _setting(2000, "Frames to score.", ge=1, le=10**9)
    batch: int | None = _setting(None, "Frames in one step. [default: automatic]", ge=1, le=10**6)
    seed: int = _setting(0, "Of all randomness.", ge=0, lt=2**63)
    swap: tuple[str, ...] | None = _setting(
        None, "BLOCK=FILE.py:function[,key=value...] puts your own block in. Repeatable."
    )

    def __init__(self, **settings: Any) -> None:
        given = {key: _tidy(key, value) for key, value in settings.items() if value is not None}
        try:
            super().__init__(**given)
        except pydantic.ValidationError as error:
            problem = error.errors()[0]
            key, reason = str(problem["loc"][0]), problem["msg"].removeprefix("Input ")
            raise InputError(
                f"{flag(key)} {str(given[key])[:60]}: {reason.split(', unable')[0]}"
            ) from None
        for ways in _ALTERNATIVES:
            used = [way for way in ways if given.keys() & set(way)]
            if len(used) > 1:
                raise InputError(
                    f"{flag(used[0][0])} and {flag(used[1][0])} say the same; give only one"
                )
            if used and not given.keys() >= set(used[0]):
                raise InputError(f"{' and '.join(map(flag, used[0]))} go together; give both")
        if self.processes and self.mode == "inline":
            raise InputError("--mode inline is one process; leave out that or --processes")

    def changed(self, **settings: Any) -> Self:
        """Return a copy with other settings. One that says the same in another way is dropped."""
        return type(self)(**override(self.model_dump(exclude_unset=True), settings))

    def has_default(self, key: str) -> bool:
        return bool(getattr(self, key) == type(self).model_fields[key].default)

    @property
    def has_doppler(self) -> bool:
        return self.doppler is not None or self.speed_kmh is not None

    @property
    def array_shape(self) -> tuple[int, int, int]:
        """Rows, columns and polarisations."""
        return _array_shape(self.array) if self.array else (1, self.antennas, 1)

    @property
    def num_receivers(self) -> int:
        """All the users' antennas. On an axis, one user's are next to each other."""
        return self.users * (self.user_antennas or 1)

    @property
    def num_layers(self) -> int:
        return self.users * (self.rank or 1)

    def frame_seconds(self, frame_samples: int) -> float:
        return self.frame_ms / 1e3 if self.frame_ms else frame_samples / self.sample_rate

    def as_plain(self) -> dict[str, Any]:
        """Return the settings that have a value, as JSON or TOML can hold them."""
        return self.model_dump(mode="json", exclude_none=True)


def flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def override(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `changes` over `settings`, as flags lie over a file."""
    displaced = {
        key
        for ways in _ALTERNATIVES
        for way in ways
        if any(changes.get(key) is not None for key in way)
        for other in ways
        if other is not way
        for key in other
    }
    if changes.get("processes") is not None:
        displaced.add("mode")
    if changes.get("mode") == "inline":
        displaced.add("processes")
    return {key: value for key, value in settings.items() if key not in displaced} | dict(changes)


def _kinds(key: str) -> tuple[Any, ...]:
    annotation = Scenario.model_fields[key].annotation
    is_optional = type(None) in typing.get_args(annotation)
    return typing.get_args(annotation) if is_optional else (annotation,)


def choices(key: str) -> tuple[str, ...]:
    """Return the words that a setting takes, if it takes words."""
    kind = _kinds(key)[0]
    return typing.get_args(kind) if typing.get_origin(kind) is Literal else ()


def is_numeric(key: str) -> bool:
    return _kinds(key)[0] in (int, float)


def _tidy(key: str, value: Any) -> Any:
    if key not in Scenario.model_fields:
        raise unknown("setting", key, Scenario.model_fields)
    if isinstance(value, bool) and is_numeric(key):
        raise InputError(f"{flag(key)} takes a number, not {value}")
    if key == "swap":
        return _tidy_swaps(value)
    if hasattr(value, "__fspath__"):
        return str(value)
    if not isinstance(value, str):
        return value.tolist() if hasattr(value, "tolist") else value
    text = value.strip()
    if not text:
        raise InputError(f"{flag(key)} is empty; give it a value or leave it out")
    if key == "array":
        return "x".join(map(str, _array_shape(text)))
    if words := choices(key):
        if (word := text.lower().replace("_", "-")) not in words:
            raise unknown(flag(key), text, words)
        return word
    if is_numeric(key) and re.fullmatch(r"[-+.\d]+([,:][-+.\d]+)+", text):
        raise InputError(
            f"{flag(key)} {text}: give one number, with a decimal point; "
            "lists are for csiloop sweep"
        )
    if _kinds(key)[0] is int and re.fullmatch(r"\d+(\.\d+)?[eE]\d{1,2}", text):
        return float(text)
    return text
