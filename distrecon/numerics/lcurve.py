"""The L-curve: misfit against penalty, over a range of regularisation weights."""

from typing import NamedTuple

import numpy as np

from .arrays import Array


class LCurve(NamedTuple):
    weights: Array
    """Ascending, in equal ratios."""
    misfit: Array
    penalty: Array

    def corner(self, min_curvature: float) -> int | None:
        """Hansen's corner, the sharpest convex bend on log-log axes, if there is one that sharp.

        It exists when noise is all that the model cannot fit. A model that is a little wrong
        everywhere, as on most real data, gives a straight or concave curve.
        """
        if min(self.misfit.min(), self.penalty.min()) <= 0:
            return None
        x, y = np.log(self.misfit), np.log(self.penalty)
        dx, dy = (x[2:] - x[:-2]) / 2, (y[2:] - y[:-2]) / 2
        curvature = (dx * np.diff(y, 2) - dy * np.diff(x, 2)) / np.maximum(np.hypot(dx, dy) ** 3, 1e-12)
        return 1 + int(np.argmax(curvature)) if curvature.max() >= min_curvature else None

    def knee(self, misfit_power: int = 1) -> int:
        """The point farthest from the chord on linear axes. It always exists, but moves with the range."""
        x, y = self.misfit**misfit_power, self.penalty
        if np.ptp(x) == 0 or np.ptp(y) == 0:
            return len(x) // 2
        return int(np.argmin(x / np.ptp(x) + y / np.ptp(y)))

    def part(self, start: int | None, stop: int | None = None) -> "LCurve":
        return LCurve(*(values[start:stop] for values in self))

    def to_json(self) -> dict[str, list[float]]:
        return {name: [float(value) for value in values] for name, values in self._asdict().items()}
