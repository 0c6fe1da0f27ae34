"""The meter that knows the true channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop import sides
from csiloop.arrays import Array
from csiloop.channel.grid import Grid
from csiloop.channel.layers import effective_channels, strongest_directions, subband_tones
from csiloop.decibels import ratio_db
from csiloop.errors import RunError
from csiloop.metering import measures as m
from csiloop.metering.series import Series
from csiloop.ofdm.terminal import mmse_reception
from csiloop.runtime.block import Block, Port
from csiloop.scoring import Scoring


@dataclass(frozen=True)
class Terminals:
    """What the meter must know of the terminals, if they have several antennas or NR's subbands."""

    grid: Grid
    user_antennas: int = 1
    rank: int = 1

    def layers(self, response: Array) -> Array:
        """What a perfect terminal would report."""
        if self.user_antennas == 1:
            return response
        return effective_channels(response, self.grid, self.user_antennas, self.rank)

    def measures(self, response: Array, layers: Array, beams: Array, csit: Array) -> Array:
        """`link_measures` of each layer, with the rate of an MMSE receiver."""
        found = m.link_measures(layers, beams, csit)
        if self.user_antennas > 1:
            heard = mmse_reception(response, beams, response.shape[1] // self.user_antennas)
            found[..., m.RATE] = np.log2(1 + heard.sinr).mean(axis=-1)
            found[..., m.SIGNAL] = heard.signal.mean(axis=-1)
            found[..., m.DISTURBANCE] = heard.disturbance.mean(axis=-1)
        return found

    def sgcs(self, layers: Array, csit: Array, measures: Array) -> Array:
        """Return [frame, layer]: 3GPP's squared cosine, as a mean over the subbands."""
        if (width := subband_tones(self.grid)) == 1:
            return 1 - measures[..., m.MISALIGNMENT]
        if self.user_antennas == 1:
            true = self._directions(layers)
        else:
            true = layers[..., np.argsort(self.grid.frequencies)[::width]]
        known = self._directions(csit)
        overlaps = np.abs(np.sum(true.conj() * known, axis=2)) ** 2
        energies = np.sum(np.abs(true) ** 2, axis=2) * np.sum(np.abs(known) ** 2, axis=2)
        return np.mean(overlaps / np.maximum(energies, 1e-300), axis=-1)

    def _directions(self, channel: Array) -> Array:
        return strongest_directions(channel[:, :, None], self.grid, 1)[:, :, 0]


class SinrMeter(Block):
    """Scores the beams and the CSIT against the true channel.

    Inputs `response`, `beams` and `csit`, all [user, antenna, subcarrier]; output `rates` [user],
    in bit/s/Hz. With `terminals` of several antennas, the response has each user's antennas in the
    user's place, and the other two its layers.

    Args:
        skip, drop_frames: frames that do not count, at the start or at that of each drop.
        doppler: how the frames are correlated, for the interval; see `Series.half_width`.
        cycle: frames after which a pattern repeats, such as a rota. It is no noise.
        fresh_frames: after so many, the same users are drawn again.
        reference: a block from the true channel to beams, whose rate is scored beside the others'.
    """

    side = sides.TERMINAL

    def __init__(
        self,
        num_users: int,
        num_antennas: int,
        num_tones: int,
        skip: int = 0,
        doppler: float | None = None,
        name: str = "meter",
        *,
        drop_frames: int | None = None,
        cycle: int = 1,
        fresh_frames: int | None = None,
        reference: Block | None = None,
        terminals: Terminals | None = None,
    ) -> None:
        self._terminals = terminals = terminals or Terminals(Grid(num_tones))
        response, layers = (
            Port((num_users * count, num_antennas, num_tones))
            for count in (terminals.user_antennas, terminals.rank)
        )
        inputs = {"response": response, "beams": layers, "csit": layers}
        super().__init__(name, inputs=inputs, outputs={"rates": Port((num_users,), np.float64)})
        self._scoring, self._doppler, self._cycle = Scoring(skip, drop_frames), doppler, cycle
        self._reference, self._fresh_frames = reference, fresh_frames

    def start(self) -> None:
        self._sum_rates = Series(bin_frames=self._cycle, fresh_frames=self._fresh_frames)
        self._reference_total = self._relative_errors = 0.0
        self._totals = np.zeros((self.inputs["csit"].shape[0], m.NUM_MEASURES))
        self._sgcs, self._frames_there = np.zeros((2, len(self._totals)))
        if self._reference:
            self._reference.reset()

    def work(self, response: Array, beams: Array, csit: Array) -> Array:
        terminals, is_scored = self._terminals, self._scoring.counts(self.frame, len(csit))
        # A slice copies nothing.
        counts: Any = slice(None) if is_scored.all() else is_scored
        layers = terminals.layers(response)
        measures = terminals.measures(response, layers, beams, csit)
        # An absent user's channel is zero, and no estimate of it is right or wrong.
        if not (is_there := measures[..., m.CHANNEL] != 0).all():
            by_user = is_there.reshape(len(csit), -1, terminals.rank).any(axis=-1)
            is_there = by_user.repeat(terminals.rank, axis=1)
            measures[..., [m.ESTIMATE, m.ERROR]] *= is_there[..., None]
        self._totals += (scored := measures[counts]).sum(axis=0)
        if not np.isfinite(self._totals).all():
            raise RunError(
                f"NaN or infinity in frames {self.frame} to {self.frame + len(csit) - 1}; "
                "check the scheme and any block that you swapped in"
            )
        self._sum_rates.add(scored[..., m.RATE].sum(axis=1))
        if len(scored):
            self._sgcs += (terminals.sgcs(layers, csit, measures) * is_there)[counts].sum(axis=0)
            self._frames_there += is_there[counts].sum(axis=0)
            errors, powers = scored[..., m.ERROR], scored[..., m.CHANNEL]
            self._relative_errors += float(np.sum(errors[powers > 0] / powers[powers > 0]))
        if self._reference:
            ideal = terminals.measures(response, layers, self._reference(layers), layers)
            self._reference_total += float(ideal[counts, :, m.RATE].sum())
        return measures[..., m.RATE].reshape(len(csit), -1, terminals.rank).sum(axis=-1)

    def result(self) -> dict[str, Any]:
        frames, totals = self._sum_rates.frames, self._totals.sum(axis=0).tolist()

        def per_frame(total: Any) -> Any:
            return (np.asarray(total) / frames).tolist() if frames else None

        rank = self._terminals.rank
        snapshots = float(self._frames_there.sum())
        by_layer = (self._sgcs.reshape(-1, rank).sum(axis=0) * rank / (snapshots or 1)).tolist()
        # With no error at all, the angle is rounding noise.
        misalignment = totals[m.MISALIGNMENT] if totals[m.ERROR] else 0.0
        return {
            "frames": frames,
            "sum_rate": self._sum_rates.mean,
            "sum_rate_ci95": self._sum_rates.half_width(self._doppler),
            "user_rates": per_frame(self._totals[:, m.RATE].reshape(-1, rank).sum(axis=1)),
            "sinr_db": ratio_db(totals[m.SIGNAL], totals[m.DISTURBANCE]),
            "nmse_db": ratio_db(totals[m.ERROR], totals[m.CHANNEL]),
            "direction_error_db": ratio_db(misalignment, snapshots),
            "mean_nmse_db": ratio_db(self._relative_errors, snapshots),
            "sgcs": by_layer[0] if snapshots else None,
            "sgcs_by_layer": by_layer if snapshots else None,
            "csit_power_db": ratio_db(totals[m.ESTIMATE], totals[m.CHANNEL]),
            "csit_residual_db": ratio_db(totals[m.RESIDUAL], totals[m.CHANNEL]),
            "reference_rate": per_frame(self._reference_total) if self._reference else None,
            "beam_power": per_frame(totals[m.BEAM]),
            "sum_rate_bins": self._sum_rates.as_plain(),
        }
