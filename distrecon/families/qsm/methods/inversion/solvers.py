"""The table of dipole inversions, and the choice of their weights."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distrecon.numerics import fft
from distrecon.numerics.arrays import Array, Floats, Mask, Shape, Vector, as_floats, as_mask, corner, pad_to, profiles
from distrecon.numerics.cg import Iterate
from distrecon.numerics.gradient import Edges, gradient
from distrecon.numerics.lcurve import LCurve
from distrecon.numerics.runtime.threads import parallel_map, side_by_side
from distrecon.numerics.vectors import Stop

from ..dipole import Dipole
from ..slab import slab_coverage
from . import l1, l2
from .masked_tv import NARROW_SPHERE, WIDE_SPHERE, MaskedTV, Penalties, mean_edge_weight
from .misfit import Misfit, measure_misfit, rim_roughness
from .model import FieldModel

# Weights for voxels of 1 mm. Those of a squared gradient scale with the voxel's size squared; those
# of total variation with its size, and with a measure of the field, so that no range depends on units.
_L2_WEIGHTS = np.geomspace(1e-5, 1, 21)
_L2_KNEE_FROM = 8
_L1_WEIGHTS = 2.0 ** np.arange(-9, -1)
_TRIAL = Stop(tolerance=0, max_iterations=10)
# A rim that is this much rougher than the inside is ringing, or mixed with bone.
_ROUGH_RIM = 1.9
_TRIAL_VOXELS = 32


def padded_shape(shape: Shape, pad: int) -> Shape:
    return fft.fast_shape(shape, 2 * pad) if pad else shape


@dataclass(frozen=True)
class Problem:
    """A field to invert, on the periodic grid that the solvers use."""

    field: Floats
    dipole: Dipole
    mask: Mask
    edges: Edges
    precision: Floats | None = None
    """In proportion to the inverse of the field's noise."""

    @classmethod
    def build(
        cls,
        field: Floats,
        voxel_size_mm: Vector,
        b0_direction: Vector,
        mask: Mask | None = None,
        edges: Edges | None = None,
        pad: int = 0,
        precision: Floats | None = None,
    ) -> "Problem":
        shape = padded_shape(field.shape, pad)
        return cls(
            pad_to(as_floats(field), shape),
            Dipole(shape, voxel_size_mm, b0_direction),
            pad_to(np.ones(field.shape, bool) if mask is None else as_mask(mask), shape),
            np.zeros(shape, np.uint8) if edges is None else pad_to(np.ascontiguousarray(edges), shape),
            None if precision is None else pad_to(as_floats(precision), shape),
        )


@dataclass(frozen=True)
class Weights:
    """None asks for a choice, or stands for a weight that the method does not have."""

    weight: float | None = None
    mu: float | None = None
    curves: dict[str, LCurve] = field(default_factory=dict)
    """The L-curves that "lambda" and "mu" were chosen from, or lie on."""
    misfit: Misfit | None = None
    sphere_voxels: float = NARROW_SPHERE
    """What masked-tv measured of the field, and the radius of its S."""

    @property
    def both(self) -> tuple[float, float]:
        """λ and μ, once they are chosen."""
        return self.weight or 0, self.mu or 0


def _closed_form_curve(problem: Problem) -> tuple[LCurve, int | None]:
    """The curve, and its corner if it has one."""
    weights = _L2_WEIGHTS * problem.dipole.voxel_mm**2
    curve = LCurve(weights, *l2.closed_form_norms(problem.field, problem.dipole, weights))
    return curve, curve.corner(min_curvature=0.2)


def _upper_knee(curve: LCurve) -> int:
    return _L2_KNEE_FROM + curve.part(_L2_KNEE_FROM).knee()


def _choose_l2(problem: Problem, given: Weights) -> Weights:
    if given.weight is not None:
        return Weights(given.weight)
    curve, index = _closed_form_curve(problem)
    return Weights(float(curve.weights[_upper_knee(curve) if index is None else index]), curves={"lambda": curve})


def _trace(weights: Array, trial: Callable[[float], tuple[Floats, float]], dipole: Dipole, together: bool) -> LCurve:
    def point(weight: float) -> tuple[float, float]:
        chi, misfit = trial(weight)
        return misfit, float(np.abs(gradient(chi, dipole.voxel_size_mm)).sum(dtype=float))

    points = parallel_map(point, list(weights)) if together else [point(weight) for weight in weights]
    return LCurve(weights, *np.transpose(points))


def _choose_l1(problem: Problem, given: Weights) -> Weights:
    """The first iterate is the closed form at weight μ, so μ comes from the curve of the closed form."""
    curves = {}
    mu, weight = given.mu, given.weight
    if mu is None:
        curves["mu"], index = _closed_form_curve(problem)
        # A corner lies at so small a weight that the iterations would crawl.
        mu = float(curves["mu"].weights[_upper_knee(curves["mu"]) if index is None else curves["mu"].knee()])
    if weight is None:

        def trial(weight: float) -> tuple[Floats, float]:
            chi = l1.split_bregman(problem.field, problem.dipole, weight, mu, _TRIAL).x
            return chi, float(np.std(fft.convolve(chi, problem.dipole.kernel) - problem.field) * np.sqrt(chi.size))

        scale = max(float(np.std(problem.field[problem.mask])), 1e-12) * problem.dipole.voxel_mm
        curve = curves["lambda"] = _trace(_L1_WEIGHTS * scale, trial, problem.dipole, together=False)
        # The largest weights need more iterations than a trial has, which bends the curve's end.
        index = curve.part(None, -2).corner(min_curvature=1)
        weight = float(curve.weights[curve.knee(misfit_power=2) if index is None else index])
    return Weights(weight, mu, curves)


def _masked_solver(problem: Problem, sphere_voxels: float = NARROW_SPHERE) -> MaskedTV:
    return MaskedTV(problem.field, problem.dipole, problem.mask, problem.edges, problem.precision, sphere_voxels)


def masked_penalties(problem: Problem, chosen: Weights) -> Penalties:
    """Complete the weights of masked-tv from the misfit."""
    assert chosen.misfit is not None
    coverage = slab_coverage(problem.mask, problem.dipole.voxel_size_mm)
    model = FieldModel(chosen.misfit, problem.dipole, mean_edge_weight(problem.edges, problem.mask), coverage)
    weight = chosen.weight or model.weight
    # A stronger prior must not turn the anatomy into outliers.
    return Penalties(weight, chosen.mu or model.mu, model.outlier * max(1, weight / model.weight), model)


def _solve_masked(problem: Problem, chosen: Weights, stop: Stop) -> Iterate:
    return _masked_solver(problem, chosen.sphere_voxels).solve(masked_penalties(problem, chosen), stop)


def _choose_masked(problem: Problem, given: Weights) -> Weights:
    """Measure the part of the field that no susceptibility explains, from which every weight follows."""
    whole = _masked_solver(problem)
    misfit, roughness = side_by_side(
        lambda: measure_misfit(whole.known, whole.inner, whole.laplacian, problem.dipole),
        lambda: rim_roughness(whole.known, whole.inner),
    )
    penalties = masked_penalties(problem, replace(given, misfit=misfit))
    curves = {} if given.weight else {"lambda": _masked_curve(problem, penalties)}
    return Weights(
        penalties.weight, penalties.mu, curves, misfit, WIDE_SPHERE if roughness > _ROUGH_RIM else NARROW_SPHERE
    )


def _masked_curve(problem: Problem, chosen: Penalties) -> LCurve:
    """Trace the report's L-curve. The solver fits any background, so a small central block can stand for the whole."""
    box = []
    for counts in profiles(problem.mask):
        start = max(0, int(np.average(np.arange(len(counts)), weights=counts)) - _TRIAL_VOXELS // 2)
        box.append(slice(start, start + _TRIAL_VOXELS - 4))
    dipole = problem.dipole
    field, mask, edges = problem.field[*box], problem.mask[*box], problem.edges[*box]
    block = Problem.build(field, dipole.voxel_size_mm, dipole.b0_direction, mask, edges, pad=2)
    solver, model = _masked_solver(block), masked_penalties(block, Weights(misfit=chosen.model.misfit)).model

    def trial(weight: float) -> tuple[Floats, float]:
        return solver.sources_and_misfit(chosen._replace(weight=weight, model=model), _TRIAL)

    return _trace(chosen.weight * 2.0 ** np.arange(-2, 3), trial, dipole, together=True)


class Method(NamedTuple):
    solve: Callable[[Problem, Weights, Stop], Iterate]
    choose: Callable[[Problem, Weights], Weights]
    volumes: int
    """About how many padded float32 volumes it holds at once."""
    uses_edges: bool = False
    needs_magnitude: bool = False
    fits_background: bool = False


METHODS = {
    "masked-tv": Method(
        _solve_masked,
        _choose_masked,
        volumes=22,
        uses_edges=True,
        fits_background=True,
    ),
    "l2": Method(lambda p, w, stop: Iterate(l2.closed_form(p.field, p.dipole, w.both[0]), 0, True), _choose_l2, 4),
    "l2-weighted": Method(
        lambda p, w, stop: l2.weighted_l2(p.field, p.dipole, p.edges, w.both[0], stop),
        _choose_l2,
        volumes=9,
        uses_edges=True,
        needs_magnitude=True,
    ),
    "l1": Method(lambda p, w, stop: l1.split_bregman(p.field, p.dipole, *w.both, stop), _choose_l1, 11),
    "l1-weighted": Method(
        lambda p, w, stop: l1.weighted_split_bregman(p.field, p.dipole, p.edges, *w.both, stop),
        _choose_l1,
        volumes=15,
        uses_edges=True,
        needs_magnitude=True,
    ),
    "tkd": Method(
        lambda p, w, stop: Iterate(l2.tkd(p.field, p.dipole, w.both[0]), 0, True),
        lambda p, given: Weights(given.weight or 0.19),
        volumes=4,
    ),
}


class Inversion(NamedTuple):
    chi: Floats
    """In the field's unit, over the whole grid, and known up to a constant."""
    weight: float
    mu: float | None
    iterations: int
    converged: bool


def invert(
    field: Floats,
    voxel_size_mm: Vector,
    b0_direction: Vector = (0, 0, 1),
    *,
    method: str = "l1",
    weight: float | None = None,
    mu: float | None = None,
    mask: Mask | None = None,
    edges: Edges | None = None,
    precision: Floats | None = None,
    pad: int = 0,
    tolerance: float = 0.01,
    max_iterations: int = 100,
) -> Inversion:
    """Susceptibility from a field in ppm.

    `weight` is λ, or the threshold of "tkd"; it and `mu` are chosen when left out. Only "masked-tv"
    confines its data term to `mask`, and only it takes a field with its background. It can use the
    `precision` of `total_field`.
    `edges` comes from `magnitude_edges`. The grid is periodic: `pad` adds zeros on each side.
    """
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if edges is None and METHODS[method].needs_magnitude:
        raise ValueError(f"{method} needs edges; see magnitude_edges")
    if field.ndim != 3 or any(other is not None and other.shape != field.shape for other in (mask, edges, precision)):
        raise ValueError("field, mask, edges and precision must be 3-D arrays of one shape")
    problem = Problem.build(field, voxel_size_mm, b0_direction, mask, edges, pad, precision)
    chosen = METHODS[method].choose(problem, Weights(weight, mu))
    assert chosen.weight is not None
    result = METHODS[method].solve(problem, chosen, Stop(tolerance, max_iterations))
    return Inversion(result.x[corner(field.shape)], chosen.weight, chosen.mu, result.iterations, result.converged)
