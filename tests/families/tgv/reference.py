"""The operators of TGV, written out entry by entry from their definitions."""

import itertools

import numpy as np
import scipy.sparse


def terms(region, lattice, nodes, scales):
    """The 20 terms at each pixel and node, as a matrix on (pixel, node, v then ρ); and their weights."""
    pixels = {tuple(pixel): index for index, pixel in enumerate(np.argwhere(region))}
    places, whole = {tuple(node): index for index, node in enumerate(nodes)}, set(map(tuple, lattice))
    e, rho = np.eye(5, dtype=int), 5
    found, weights = [], np.zeros(len(pixels) * len(nodes) * 20)

    # Each is its axes, the points that it needs, and its entries as (factor, offset, component).
    kinds = [((k,), [e[k]], [(scales[k], e[k], rho), (-scales[k], 0, rho), (-1, 0, k)]) for k in range(5)]
    kinds += [((k, k), [e[k], -e[k]], [(scales[k], 0, k), (-scales[k], -e[k], k)]) for k in range(5)]
    for i, j in itertools.combinations(range(5), 2):
        a, b = scales[i] / 2**0.5, scales[j] / 2**0.5
        kinds.append(((i, j), [e[i], e[j], e[i] + e[j]], [(a, e[i], j), (-a, 0, j), (b, e[j], i), (-b, 0, i)]))

    for row, (pixel, node, (axes, needed, entries)) in enumerate(itertools.product(pixels, places, kinds)):
        here = np.array(pixel + node)
        exists = all(tuple(p[:2]) in pixels and tuple(p[2:]) in whole for p in (here + needed).tolist())
        if not exists or not all(scales[axis] for axis in axes):
            continue
        weights[row] = 0.5 if node[0] == 0 and axes.count(2) != 1 else 1
        for factor, offset, component in entries:
            at = here + offset
            if at[2] < 0:
                # The edge from −1 to 0 is the mirror image of one from 0 to 1, and points the other way.
                at[2:], factor = -here[2:], -factor
            found.append((factor, row, (pixels[tuple(at[:2])] * len(nodes) + places[tuple(at[2:])]) * 6 + component))
    factors, *indices = zip(*found, strict=True)
    return scipy.sparse.csr_array((factors, indices), (len(weights), len(weights) // 20 * 6)), weights


def to_signal(space, nodes, points):
    """By point and node, through the whole symmetric array."""
    width = 2 * np.abs(nodes).max() + 1
    arrays = np.zeros((len(nodes), width, width, width))
    for sign in (1, -1):
        arrays[np.arange(len(nodes)), *(sign * nodes.T)] += np.where(nodes[:, 0] == 0, 0.5, 1)
    if space == "r":
        arrays = np.fft.fftn(arrays, axes=(1, 2, 3), norm="ortho").real
    return arrays[:, *points.T].T


def encoding(coils, region, lines):
    """A = M F C for one shot, from the region's pixels to (coil, kx, line)."""
    images = np.eye(region.size)[region.ravel()].reshape(-1, 1, *region.shape) * coils
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (2, 3)), norm="ortho"), (2, 3))
    return kspace[..., lines].reshape(len(images), -1).T


def zero_filled(samples, shape, lines):
    """The coils' images of what `encoding` gives."""
    kspace = np.zeros(shape, complex)
    kspace[..., lines] = samples.reshape(*shape[:2], -1)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))


def random_complex(shape, seed):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]
