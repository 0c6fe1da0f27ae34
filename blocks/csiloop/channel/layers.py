"""What a terminal with several antennas makes of its channel: the strongest directions."""

import numpy as np
from scipy.linalg import lapack

from csiloop.arrays import Array, as_complex64
from csiloop.channel.grid import Grid

TONES_PER_BLOCK = 12
#: For a band of up to so many resource blocks, NR's two subband sizes (TS 38.214, 5.2.1.4).
SUBBAND_BLOCKS = {72: (4, 8), 144: (8, 16), 275: (16, 32)}
FEWEST_BLOCKS = 24
# From this size on, finding a few eigenvectors beats finding all, despite a loop in Python.
_LEAST_PARTIAL_SIZE = 16


def subband_tones(grid: Grid) -> int:
    """Return the tones in a subband: NR's smaller size on an NR grid, and otherwise 1.

    >>> subband_tones(Grid.centred(1024, 624)), subband_tones(Grid(1024))
    (48, 1)
    """
    blocks, rest = divmod(grid.num_tones, TONES_PER_BLOCK)
    if rest or not FEWEST_BLOCKS <= blocks <= max(SUBBAND_BLOCKS):
        return 1
    return TONES_PER_BLOCK * next(
        sizes[0] for most, sizes in SUBBAND_BLOCKS.items() if blocks <= most
    )


def strongest_directions(channel: Array, grid: Grid, rank: int) -> Array:
    """Return each subband's eigenvectors, unconjugated like a channel, with their gains.

    A gain is the root of the eigenvalue of H^H H, averaged over the subband. Phases are arbitrary.

    Args:
        channel: [..., user_antenna, antenna, subcarrier].

    Returns:
        [..., layer, antenna, subband], strongest first and from the lowest frequency up.
    """
    width, rising = subband_tones(grid), np.argsort(grid.frequencies)
    count = -(-grid.num_tones // width)
    ordered = channel.take(np.resize(rising, count * width), axis=-1)
    ordered[..., grid.num_tones :] = 0
    # [..., subband, antenna, the subband's samples]
    split = np.moveaxis(ordered.reshape(*channel.shape[:-1], count, width), (-2, -3), (-4, -3))
    samples = split.astype(np.complex128, order="C").reshape(*split.shape[:-2], -1)
    transposed = samples.conj().swapaxes(-1, -2)
    if samples.shape[-1] <= samples.shape[-2]:
        found = samples @ _largest_eigenpairs(transposed @ samples, rank)[1]
    else:
        powers, vectors = _largest_eigenpairs(samples @ transposed, rank)
        found = np.sqrt(np.maximum(powers, 0))[..., None, :] * vectors
    sizes = np.minimum(width, grid.num_tones - width * np.arange(count))
    return found.swapaxes(-1, -3) / np.sqrt(sizes)


def _largest_eigenpairs(matrices: Array, count: int) -> tuple[Array, Array]:
    """Of Hermitian [..., n, n]: values [..., count], falling, and vectors [..., n, count]."""
    size = matrices.shape[-1]
    if size < _LEAST_PARTIAL_SIZE:
        values, vectors = np.linalg.eigh(matrices)
    else:
        wanted = {"range": "I", "il": size - count + 1, "iu": size}
        pairs = [lapack.zheevr(each, **wanted)[:2] for each in matrices.reshape(-1, size, size)]
        values = np.array([each[0][:count] for each in pairs]).reshape(*matrices.shape[:-2], count)
        vectors = np.array([each[1] for each in pairs]).reshape(*matrices.shape[:-1], count)
    return values[..., ::-1][..., :count], vectors[..., ::-1][..., :count]


def in_phase_along_the_band(vectors: Array) -> Array:
    """Put each of [..., antenna, subband] in phase with the one before it.

    An eigenvector's phase is whatever its solver left, which would hide how alike they are.
    """
    steps = np.angle(np.sum(vectors[..., :-1].conj() * vectors[..., 1:], axis=-2, keepdims=True))
    return vectors * np.exp(-1j * np.cumsum(np.insert(steps, 0, 0.0, axis=-1), axis=-1))


def layers_by_subband(channel: Array, grid: Grid, rank: int) -> Array:
    """Return the `strongest_directions`, with each subband in phase with the one before it.

    The middle one is in phase with the first antenna's channel, so the phases move with it in time.
    """
    layers = in_phase_along_the_band(strongest_directions(channel, grid, rank))
    middle = grid.num_tones // 2
    anchor = channel[..., :1, :, np.argsort(grid.frequencies)[middle]]
    overlap = np.sum(layers[..., middle // subband_tones(grid)].conj() * anchor, axis=-1)
    return as_complex64(layers * np.exp(1j * np.angle(overlap))[..., None, None])


def effective_channels(response: Array, grid: Grid, user_antennas: int, rank: int) -> Array:
    """From [frame, user * user_antenna, antenna, subcarrier] to [frame, user * layer, ...]."""
    by_user = response.reshape(len(response), -1, user_antennas, *response.shape[2:])
    owners = np.argsort(np.argsort(grid.frequencies)) // subband_tones(grid)
    layers = layers_by_subband(by_user, grid, rank).take(owners, axis=-1)
    return layers.reshape(len(response), -1, *response.shape[2:])
