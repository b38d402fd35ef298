"""What a model of `dsi-train` has learned."""

from typing import Any

import numpy as np

from .figure import BLUE, ORANGE, Picture, graphs, label, logarithmic
from .source import load, opened


def prior(source: Any) -> Picture:
    model = opened(source, "points", "mean", "covariance", "noise")
    covariance, noise = load(model["covariance"]), float(load(model["noise"]))
    b_values = (load(model["points"]).astype(float) ** 2).sum(axis=1) * model.attrs["lattice"]["b_step"]
    figure, (signal, components) = graphs("Signal of the training voxels", "Principal components")
    signal.plot(b_values, load(model["mean"]), "o", color=BLUE, markersize=3, label="mean")
    signal.plot(b_values, np.sqrt(np.abs(np.diag(covariance))), "o", color=ORANGE, markersize=3, label="SD")
    label(signal, "b (s/mm²)", "signal over s0")
    sizes = np.sqrt(np.clip(np.linalg.eigvalsh(covariance)[::-1], 0, None))
    sizes = sizes[sizes > 1e-4 * sizes[0]]
    components.plot(1 + np.arange(len(sizes)), sizes, ".-", color=BLUE, linewidth=1, markersize=3)
    if noise > 0:
        components.axhline(noise, color=ORANGE, linestyle="--", linewidth=1, label="noise of one measurement")
    logarithmic(components, "y")
    label(components, "component", "SD over s0")
    return figure
