"""The tiles' images as one. Each has a phase of its own, a slight ramp, and the LEDs' curvature."""

import numpy as np

from solvers.runtime.arrays import Array, phase

Tile = tuple[slice, ...]

OVERLAP = 20
_SPOILT, _LAG = 3, 6  # pixels of the frames: at a tile's edge, and over which a slope is taken
#: Draws each ramp towards none, so that errors do not add up across a wide field.
_RIDGE = 0.1


def scaled(tile: Tile, factor: int) -> Tile:
    return tuple(slice(factor * span.start, factor * span.stop) for span in tile)


def joined(images: list[Array], tiles: list[Tile], factor: int, pixel_size: Array) -> Array:
    """Each tile is levelled, takes the phase of those before it, and fades into them."""
    shape = tuple(factor * span.stop for span in tiles[-1])
    total, weight = np.zeros(shape, np.result_type(images[0], float)), np.zeros(shape, np.float32)
    ramps, curvature = _levels(images, tiles, factor, np.square(pixel_size / pixel_size[0]))
    axes = [np.arange(side) - side / 2 for side in images[0].shape]
    fading = np.outer(*(_fading(side, factor) for side in images[0].shape))
    for image, tile, ramp in zip(images, tiles, ramps, strict=True):
        box, faded = scaled(tile, factor), image * fading
        if np.iscomplexobj(image):
            lines = zip(axes, ramp, curvature, strict=True)
            faded *= np.outer(
                *(np.exp(-1j * x * (slope + bend * x / 2)) for x, slope, bend in lines)
            )
        total[box] += faded * (
            phase(np.array(np.vdot(faded, total[box]))) if weight[box].any() else 1
        )
        weight[box] += fading
    total /= weight
    total *= phase(np.array(total.sum())).conj()
    return total


def _levels(
    images: list[Array], tiles: list[Tile], factor: int, aspect: Array
) -> tuple[Array, Array]:
    """Each tile's ramp and the curvature of all, from how the slopes differ where tiles overlap."""
    corners = factor * np.array([[span.start for span in tile] for tile in tiles])
    across = len(set(corners[:, 1]))
    pairs = [(i, i + 1) for i in range(len(tiles)) if (i + 1) % across]
    pairs += [(i, i + across) for i in range(len(tiles) - across)]
    first, second = np.transpose(pairs)
    gaps = corners[second] - corners[first]
    turns = np.array(
        [_turns(images[i], images[j], gap, factor) for (i, j), gap in zip(pairs, gaps, strict=True)]
    )
    slopes, weights, due = np.angle(turns) / (factor * _LAG), np.abs(turns) ** 4, gaps * aspect
    curvature = np.vdot(weights * due, slopes) / (np.vdot(weights * due, due) + 1e-30)
    links = np.zeros((len(pairs), len(tiles)))
    links[range(len(pairs)), first], links[range(len(pairs)), second] = 1, -1
    weighted = links.T * weights.mean(axis=1)
    normal = weighted @ links + _RIDGE * np.eye(len(tiles))
    return np.linalg.solve(normal, weighted @ (slopes - curvature * due)), curvature * aspect


def _turns(first: Array, second: Array, gap: Array, factor: int) -> list[complex]:
    """How the phase of the first over the second turns along each axis. Noise gives about 0."""
    edge, lag, ends = factor * _SPOILT, factor * _LAG, np.array(first.shape) - factor * _SPOILT
    ratio = (
        first[*map(slice, gap + edge, ends)] * second[*map(slice, (edge, edge), ends - gap)].conj()
    )
    ratio = ratio / (np.abs(ratio).max() + np.finfo(np.float32).tiny)
    steps = (lines[lag:] * lines[:-lag].conj() for lines in (ratio, ratio.T))
    return [step.sum() / (np.abs(step).sum() + 1e-30) for step in steps]


def _fading(length: int, factor: int) -> Array:
    inside = np.minimum(np.arange(length), np.arange(length)[::-1]) / factor
    return np.sin(np.pi / 2 * np.clip((inside - _SPOILT) / (OVERLAP - 2 * _SPOILT), 0.01, 1)) ** 2
