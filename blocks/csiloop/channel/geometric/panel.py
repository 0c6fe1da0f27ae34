"""Arrays of polarised elements, and how they meet a ray (TR 38.901 sections 7.1 and 7.3)."""

import math
from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError

_BEAMWIDTH_RAD = math.radians(65)
_FLOOR_DB = 30.0
# In wavelengths. Single precision would lose the phases across a much wider array.
_WIDEST_SPACING = 100
_PEAK_GAIN_DB = 8.0


@dataclass(frozen=True)
class Panel:
    """A rectangular array. Port = (polarisation * columns + column) * rows + row.

    In its own frame it faces along x. Columns count along y, which is towards positive azimuths,
    and rows count downwards from the top. `spacing` is (horizontal, vertical), in wavelengths.

    >>> Panel(2, 8, 2).num_ports
    32
    """

    rows: int
    columns: int
    polarisations: int
    spacing: tuple[float, float] = (0.5, 0.5)

    def __post_init__(self) -> None:
        if self.rows < 1 or self.columns < 1 or self.polarisations not in (1, 2):
            raise InputError(
                f"--array {self.rows}x{self.columns}x{self.polarisations} is no array; give at "
                "least one row and one column, and 1 or 2 polarisations, as in 2x8x2"
            )
        if len(self.spacing) != 2 or not all(0 < step <= _WIDEST_SPACING for step in self.spacing):
            raise InputError(
                f"--array-spacing cannot be {','.join(map(str, self.spacing))}; give two positive "
                f"numbers of wavelengths up to {_WIDEST_SPACING}, as in 0.5,0.8"
            )

    @property
    def num_ports(self) -> int:
        return self.rows * self.columns * self.polarisations

    def port_polarisations(self) -> Array:
        """Return each port's polarisation, 0 or 1."""
        return np.arange(self.num_ports) // (self.rows * self.columns)

    def port_positions(self) -> Array:
        """Return [(y, z), port], in wavelengths from the centre."""
        _, column, row = np.indices((self.polarisations, self.columns, self.rows)).reshape(3, -1)
        across = (column - (self.columns - 1) / 2) * self.spacing[0]
        up = ((self.rows - 1) / 2 - row) * self.spacing[1]
        return np.stack([across, up])


def terminal_panel(num_antennas: int) -> Panel:
    """Return one element, or one or two columns of pairs half a wavelength apart."""
    if num_antennas not in (1, 2, 4):
        raise InputError(
            f"a terminal cannot have {num_antennas} antennas; give --user-antennas 1, 2 or 4"
        )
    return Panel(1, 1, 1) if num_antennas == 1 else Panel(1, num_antennas // 2, 2)


def element_gain_db(zenith_rad: Array, azimuth_rad: Array) -> Array:
    """Return the base station element's gain in dBi (Table 7.3-1), at angles in its own frame.

    It is 8 - min(12 ((zenith - 90)^2 + azimuth^2) / 65^2, 30), in degrees. The table also limits
    each cut to 30 dB, which the limit on their sum already does.
    """
    off_axis_squared = np.square(zenith_rad - math.pi / 2) + np.square(azimuth_rad)
    return _PEAK_GAIN_DB - np.minimum(12 / _BEAMWIDTH_RAD**2 * off_axis_squared, _FLOOR_DB)


def array_axes(bearing_rad: Array, downtilt_rad: Array, slant_rad: Array) -> Array:
    """Return [axis, coordinate, link, 1]: a turned array's x, y and z, by equation 7.1-4."""
    cos_a, sin_a = np.cos(bearing_rad), np.sin(bearing_rad)
    cos_b, sin_b = np.cos(downtilt_rad), np.sin(downtilt_rad)
    cos_c, sin_c = np.cos(slant_rad), np.sin(slant_rad)
    facing = np.stack([cos_a * cos_b, sin_a * cos_b, -sin_b])
    level = np.stack([-sin_a, cos_a, np.zeros_like(cos_a)])
    upright = np.stack([cos_a * sin_b, sin_a * sin_b, cos_b])
    axes = [facing, cos_c * level + sin_c * upright, cos_c * upright - sin_c * level]
    return np.stack(axes).astype(np.float32)[..., None]


class Incidence:
    """Rays [link, ray] as an array with the given `array_axes` sees them.

    Attributes:
        east, north: the horizontal parts of the unit vector along each ray, away from the array.
        ahead, across, up: the same vector on the array's own axes.
        twist_rad: the angle from the global theta direction to the array's (psi, equation 7.1-12).
    """

    def __init__(self, azimuth_rad: Array, zenith_rad: Array, axes: Array) -> None:
        cos_azimuth, sin_azimuth = np.cos(azimuth_rad), np.sin(azimuth_rad)
        cos_zenith, sin_zenith = np.cos(zenith_rad), np.sin(zenith_rad)
        self.east, self.north = sin_zenith * cos_azimuth, sin_zenith * sin_azimuth
        self.ahead, self.across, self.up = (
            x * self.east + y * self.north + z * cos_zenith for x, y, z in axes
        )
        # The array's theta direction is its downward axis, less the part along the ray.
        x, y, z = -axes[2]
        down_theta = (x * cos_azimuth + y * sin_azimuth) * cos_zenith - z * sin_zenith
        down_phi = y * cos_azimuth - x * sin_azimuth
        self.twist_rad = np.arctan2(down_phi, down_theta)

    def station_fields(self, polarisations: int) -> Array:
        """Return [polarisation, (theta, phi), link, ray] of the TR's element: V, or -45 and +45."""
        zenith_rad = np.arccos(np.clip(self.up, -1, 1))
        gain_db = element_gain_db(zenith_rad, np.arctan2(self.across, self.ahead))
        slants_deg = (0,) if polarisations == 1 else (-45, 45)
        return np.exp(gain_db * (math.log(10) / 20)) * self._unit_fields(slants_deg)

    def terminal_fields(self, polarisations: int) -> Array:
        """Return the same of an omnidirectional element: V, or V and H."""
        return self._unit_fields((0, 90)[:polarisations])

    def _unit_fields(self, slants_deg: tuple[int, ...]) -> Array:
        """Polarisation model 2 (equations 7.3-4 and 7.3-5), in the global frame (7.1-11)."""
        angles_rad = [self.twist_rad + math.radians(slant) for slant in slants_deg]
        return np.array([[np.cos(angle), np.sin(angle)] for angle in angles_rad])
