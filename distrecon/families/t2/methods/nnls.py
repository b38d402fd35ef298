"""The compiled fit of one voxel: non-negative least squares, and the searches that call it.

A voxel takes about eight solves of min ‖Ax − y‖² + μ‖x‖² over x ≥ 0, for nearby angles and weights, where ‖x‖² may
weigh each T2 by a penalty of its own. All work on the Gram matrix AᵀA in float64, and each starts from the solution
before it. No voxel starts from another's, so results are the same to the last bit however they are grouped.
The searches share this file with the solver because Numba's cache follows one file only.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.simd import Width, as_rows, highest, load_row, maximum, store, total, width_of

T2S_AT_ONCE, _ECHOES_AT_ONCE = 40, 64
"""Rows are filled up to multiples of these, so that one compiled kernel serves all usual scans."""

# Rounding in the Gram matrix hides a gradient, a pivot or a misfit below these shares of its scale.
_GRADIENT_FLOOR = 2e-15
_PIVOT_FLOOR = 1e-14
_MISFIT_FLOOR = 1e-13
_PASSES_PER_COLUMN = 10
_BOLD_PASSES = 8
# The L-curve and GCV try weights in this ratio, around misfit / ‖x‖² of the unregularised fit.
_MU_RATIO = 10 ** (1 / 3)
_MU_STEPS_BELOW, _MU_STEPS = 7, 17
_CHI2_TOLERANCE = 0.01
# Of the way to the next angle in the table.
_WORTH_TRYING = 0.3
# Of two angles that fit equally well to within this ratio, the lower is taken. Without a profile, it always is.
_HIGHER_MARGIN = 1.01
# The noise floor has settled once no echo moves by more than this share of the noise.
_SETTLED, _FLOOR_PASSES = 0.1, 6

# Rows of `Scratch.work`. The first three are by column of A, and the next by place in the passive set.
_X, _PENALTY, _PROJECTION, _FORWARD, _INVERSE, _TRIAL, _SPARE, _GRADIENT, _PIVOT, _ROW, _LOWER = range(11)
# The last four come again for each place. They are what elimination has left by then of Aᵀy, of the diagonal and of
# that place's row of the Gram matrix; and its row of L, by earlier place.
_LEVEL = 4
# Rows of `Scratch.echoes`.
_SIGNAL, _FITTED = range(2)
# The gradient of a column that cannot enter.
_BARRED = -1e300
# Numba spares an unsigned index the test for counting from the end.
_index: Any = np.uintp


class Fits(NamedTuple):
    """By voxel."""

    distribution: Array
    angle: Array
    """An index into the table of angles."""
    mu: Array
    misfit: Array
    """‖Ax − y‖²."""
    signal: Array
    """y: the echoes less their noise floor."""

    def take(self, rows: slice) -> "Fits":
        return Fits(*(values[rows] for values in self))


class Tables(NamedTuple):
    """By angle."""

    by_t2: Array
    """Aᵀ."""
    by_echo: Array
    """A."""
    grams: Array
    """The rows of AᵀA, and then its diagonal."""
    path: Array
    """How far A has moved since the first angle. It stands still at 180°, and so is far from linear in the angle."""

    @classmethod
    def of(cls, curves: Array) -> "Tables":
        """From Aᵀ for each angle."""
        by_echo = curves.transpose(0, 2, 1)
        grams = np.concatenate([curves @ by_echo, np.square(by_echo).sum(axis=1, keepdims=True)], axis=1)
        path = np.cumsum([0, *np.linalg.norm(np.diff(curves, axis=0), axis=(1, 2))], dtype=float)
        return cls(as_rows(curves, _ECHOES_AT_ONCE), as_rows(by_echo, T2S_AT_ONCE), as_rows(grams, T2S_AT_ONCE), path)


class Scratch(NamedTuple):
    """Of one thread."""

    work: Array
    passive: Array
    """The columns where x may be positive."""
    echoes: Array
    columns: Width
    train: Width

    @classmethod
    def of(cls, tables: Tables) -> "Scratch":
        _, n, length = tables.by_t2.shape
        work = as_rows(np.zeros((_GRADIENT + _LEVEL * (n + 1), n)), T2S_AT_ONCE)
        work[_PENALTY] = 1
        echoes = as_rows(np.zeros((2, length)))
        return cls(work, np.zeros(n + 1, _index), echoes, width_of(work), width_of(echoes))


def nnls(matrix: Array, target: Array, mu: float = 0.0) -> Array:
    """The x ≥ 0 that minimises ‖matrix·x − target‖² + μ‖x‖², for any matrix."""
    matrix = np.asarray(matrix, float)
    n = matrix.shape[1]
    # Unit columns make the floors above mean the same for each. With μ > 0 they would change the problem.
    norms = np.linalg.norm(matrix, axis=0) if mu == 0 else np.ones(n)
    norms[norms == 0] = 1
    tables = Tables.of((matrix / norms).T[None])
    work, passive, _, columns, _ = Scratch.of(tables)
    work[_PROJECTION, :n] = target @ (matrix / norms)
    _solve(tables.grams, 0, float(mu), work, passive, columns, 0)
    return work[_X, :n] / norms


@kernel
def _solve(grams: Array, angle: int, mu: float, work: Array, passive: Array, width: Width, count: int) -> int:
    """Lawson and Hanson's active-set method, from the x ≥ 0 in `work` whose support is `passive[:count]`.

    Gaussian elimination takes one passive column after another, in whole rows. What it leaves of Aᵀy is the gradient,
    and with what it leaves of the diagonal, that tells which column would lower the cost most. With μ > 0 the solution
    is broad, so the first passes are bold: all columns enter that would help, and all leave that turn negative.
    Returns the new count. The passes are bounded, so it ends on any input.
    """
    n = grams.shape[1] - 1
    first, projection = angle * (n + 1), load_row(work, _PROJECTION, width)
    store(work, _GRADIENT, projection)
    store(work, _PIVOT, load_row(grams, first + n, width) + mu * load_row(work, _PENALTY, width))
    floor = _GRADIENT_FLOOR * math.sqrt(total(projection * projection) / n)

    factored, size, is_feasible = 0, count, False
    for turn in range(_PASSES_PER_COLUMN * n + 10):
        is_bold, entered = mu > 0 and turn < _BOLD_PASSES, False
        while True:
            level, place = _LEVEL * factored, _index(factored)
            if factored == size:
                if not is_feasible or (entered and not is_bold):
                    break
                gradient = maximum(load_row(work, level + _GRADIENT, width) - floor, 0.0)
                least = _PIVOT_FLOOR * load_row(work, _PIVOT, width) + 1e-300
                gain, column = highest(gradient * gradient / maximum(load_row(work, level + _PIVOT, width), least))
                if not (gain > 0 and column < n and size < n):
                    if not entered:
                        return size
                    break
                passive[place], size, entered = column, size + 1, True
            own = passive[place]
            pivot, forward = work[_index(level + _PIVOT), own], work[_index(level + _GRADIENT), own]
            if not pivot > _PIVOT_FLOOR * work[_PIVOT, own]:
                # The column depends on the others.
                size -= 1
                passive[place], work[_X, own] = passive[_index(size)], 0.0
                work[_index(level + _GRADIENT), own] = _BARRED
                continue
            inverse = 1 / pivot
            work[_INVERSE, place], work[_FORWARD, place] = inverse, forward
            row = load_row(grams, first + np.intp(own), width)
            for i in range(factored):
                ratio = work[_index(_LEVEL * i + _ROW), own] * work[_INVERSE, _index(i)]
                work[_index(level + _LOWER), _index(i)] = ratio
                row -= ratio * load_row(work, _LEVEL * i + _ROW, width)
            store(work, level + _ROW, row)
            store(work, level + _LEVEL + _GRADIENT, load_row(work, level + _GRADIENT, width) - forward * inverse * row)
            store(work, level + _LEVEL + _PIVOT, load_row(work, level + _PIVOT, width) - inverse * row * row)
            work[_index(level + _LEVEL + _GRADIENT), own] = _BARRED
            factored += 1

        step, leaving = 2.0, size
        for i in range(size - 1, -1, -1):
            value = work[_FORWARD, _index(i)] * work[_INVERSE, _index(i)]
            for k in range(size - 1, i, -1):
                value -= work[_index(_LEVEL * k + _LOWER), _index(i)] * work[_TRIAL, _index(k)]
            work[_TRIAL, _index(i)] = value
            if value <= 0:
                old = work[_X, passive[_index(i)]]
                reach = old / (old - value) if old > 0 else 0.0
                if reach < step:
                    step, leaving = reach, i
        is_feasible = leaving == size
        if is_feasible:
            for i in range(size):
                work[_X, passive[_index(i)]] = work[_TRIAL, _index(i)]
            continue
        before, size, step = size, 0, 1.0 if is_bold else step
        for i in range(before):
            own, value = passive[_index(i)], work[_TRIAL, _index(i)]
            moved = work[_X, own] + step * (value - work[_X, own])
            if value <= 0 and (is_bold or i == leaving):
                work[_X, own], factored = 0.0, i if i < factored else factored
            else:
                work[_X, own], passive[_index(size)] = moved if moved > 0 else 0.0, own
                size += 1
    return size


@kernel
def _norms(energy: float, mu: float, work: Array, passive: Array, count: int) -> tuple[float, float]:
    """‖Ax − y‖² and ‖x‖² of the solution just found, given ‖y‖²."""
    explained = norm = 0.0
    for i in range(_index(count)):
        explained += work[_FORWARD, i] * work[_FORWARD, i] * work[_INVERSE, i]
        norm += work[_PENALTY, passive[i]] * work[_X, passive[i]] * work[_X, passive[i]]
    misfit = energy - explained - mu * norm
    return (misfit if misfit > _MISFIT_FLOOR * energy else _MISFIT_FLOOR * energy), norm


@kernel
def _forms(work: Array, count: int) -> tuple[float, float]:
    """vᵀG⁻¹v and vᵀx, for the block G of the passive columns and the v in `_SPARE`."""
    square = product = 0.0
    for i in range(count):
        value = work[_SPARE, _index(i)]
        for k in range(_index(i)):
            value -= work[_index(_LEVEL * i + _LOWER), k] * work[_SPARE, k]
        work[_SPARE, _index(i)] = value
        square += value * value * work[_INVERSE, _index(i)]
        product += value * work[_FORWARD, _index(i)] * work[_INVERSE, _index(i)]
    return square, product


@kernel
def _project(by_echo: Array, angle: int, scratch: Scratch) -> float:
    """Aᵀy into `work`. Gives ‖y‖²."""
    work, _, echoes, columns, train = scratch
    first = angle * by_echo.shape[1]
    projection = echoes[_SIGNAL, 0] * load_row(by_echo, first, columns)
    for echo in range(1, by_echo.shape[1]):
        projection += echoes[_SIGNAL, _index(echo)] * load_row(by_echo, first + echo, columns)
    store(work, _PROJECTION, projection)
    return total(load_row(echoes, _SIGNAL, train) * load_row(echoes, _SIGNAL, train))


@kernel
def _next_angle(by_t2: Array, path: Array, angle: int, scratch: Scratch, count: int) -> int:
    """A Gauss-Newton step: the fit just found takes the change of its decay with the angle as one more column."""
    work, passive, echoes, _, train = scratch
    last, n, signal = len(path) - 1, by_t2.shape[1], load_row(echoes, _SIGNAL, train)
    below, above, tangent = angle - (angle > 0), angle + (angle < last), 0.0 * signal
    for i in range(_index(count)):
        own = np.intp(passive[i])
        change = load_row(by_t2, above * n + own, train) - load_row(by_t2, below * n + own, train)
        tangent += work[_X, passive[i]] * change
    for i in range(_index(count)):
        work[_SPARE, i] = total(tangent * load_row(by_t2, angle * n + np.intp(passive[i]), train))
    shared, fitted = _forms(work, count)
    steps = (total(tangent * signal) - fitted) / (total(tangent * tangent) - shared)
    goal = path[angle] + (path[above] - path[below]) * steps
    # The step is not exact, so a neighbour is tried even if it only comes near to winning.
    turn, share = 1 if steps > 0 else -1, _WORTH_TRYING
    while 0 <= angle + turn <= last and (goal - path[angle]) / (path[angle + turn] - path[angle]) > share:
        angle, share = angle + turn, 0.5
    return angle


@kernel
def _lower_floor(
    measured: Floats, by_t2: Array, angle: int, noise: float, lifts: Array, scratch: Scratch, count: int
) -> float:
    """Make the signal the echoes less the floor that noise adds to the present fit. Returns the largest change."""
    work, passive, echoes, _, train = scratch
    change, decay = 0.0, 0.0 * load_row(by_t2, 0, train)
    for i in range(_index(count)):
        decay += work[_X, passive[i]] * load_row(by_t2, angle * by_t2.shape[1] + np.intp(passive[i]), train)
    # Just short of the last knot at most, and 0 for NaN.
    store(echoes, _FITTED, maximum((len(lifts) - 1.000001) * noise / (noise + maximum(decay, 0.0)), 0.0))
    for echo in range(_index(len(measured))):
        place = echoes[_FITTED, echo]
        below = int(place)
        lift = lifts[_index(below)] + (place - below) * (lifts[_index(below + 1)] - lifts[_index(below)])
        moved = abs(measured[echo] - lift - echoes[_SIGNAL, echo])
        change, echoes[_SIGNAL, echo] = moved if moved > change else change, measured[echo] - lift
    return change


@kernel
def fit_freely(
    signals: Floats,
    tables: Tables,
    mirrors: Array,
    first: int,
    noise: float,
    lifts: Array,
    scratch: Scratch,
    fits: Fits,
) -> None:
    """Fill `fits` for μ = 0. `lifts` are those of the noise floor, at even steps of noise / (noise + signal).

    Where `fits.angle` is negative, the nearest minimum of the misfit is searched for from `first`, and then from
    the mirror of what was found. Gauss-Newton steps are kept within a bracket, which is halved where they leave it.
    """
    work, passive, echoes, columns, _ = scratch
    n, n_echoes = _index(fits.distribution.shape[1]), _index(signals.shape[1])
    for voxel in range(_index(len(signals))):
        for echo in range(n_echoes):
            echoes[_SIGNAL, echo] = signals[voxel, echo]
        for j in range(n):
            work[_X, j] = 0.0
        searches, angle = (2, first) if fits.angle[voxel] < 0 else (0, fits.angle[voxel])
        low, best, high, at_best = -1, angle, len(mirrors), math.inf
        other, at_other, count, floors = angle, math.inf, 0, _FLOOR_PASSES if noise > 0 else 0
        while True:
            energy = _project(tables.by_echo, angle, scratch)
            count = _solve(tables.grams, angle, 0.0, work, passive, columns, count)
            misfit, solved = _norms(energy, 0.0, work, passive, count)[0], angle
            if searches:
                worse, best, at_best = (best, angle, misfit) if misfit < at_best else (angle, best, at_best)
                low, high = worse if worse < best else low, worse if worse > best else high
                angle = _next_angle(tables.by_t2, tables.path, solved, scratch, count)
                # The end of the bracket towards which the misfit falls from the best angle.
                end = solved if solved != best else low if angle < best else high
                if not (best < angle < end or end < angle < best or angle == best == solved):
                    angle = (best + end + (end < best)) // 2
                if angle != best:
                    continue
                if searches == 2 and mirrors[best] != best:
                    other, at_other, angle, searches = best, at_best, mirrors[best], 1
                    low, best, high, at_best = -1, angle, len(mirrors), math.inf
                    continue
                margin = _HIGHER_MARGIN if best > other else 1 / _HIGHER_MARGIN
                angle, searches = other if at_best * margin >= at_other else best, 0
                if angle != solved:
                    continue
            if not floors:
                break
            change = _lower_floor(signals[voxel], tables.by_t2, angle, noise, lifts, scratch, count)
            floors = floors - 1 if change >= _SETTLED * noise else 0
        for j in range(n):
            fits.distribution[voxel, j] = work[_X, j]
        for echo in range(n_echoes):
            fits.signal[voxel, echo] = echoes[_SIGNAL, echo]
        fits.angle[voxel], fits.mu[voxel], fits.misfit[voxel] = angle, 0.0, misfit


@kernel
def _resume(fits: Fits, voxel: int, by_echo: Array, scratch: Scratch) -> tuple[float, int, float]:
    """Take up a voxel's fit. Gives ‖y‖², the passive count, and Σx²."""
    work, passive, echoes, _, _ = scratch
    count, square = 0, 0.0
    for j in range(_index(fits.distribution.shape[1])):
        work[_X, j], passive[_index(count)] = fits.distribution[voxel, j], j
        count, square = count + (work[_X, j] > 0), square + work[_X, j] * work[_X, j]
    for echo in range(_index(fits.signal.shape[1])):
        echoes[_SIGNAL, echo] = fits.signal[voxel, echo]
    return _project(by_echo, fits.angle[voxel], scratch), count, square


@kernel
def _choose_penalties(tissue: Array, penalties: Array, scratch: Scratch, count: int) -> float:
    """Those that suit the tissue water of the present fit. Gives its ‖x‖² under them."""
    work, passive, _, columns, _ = scratch
    amount = moment = share = norm = 0.0
    for i in range(_index(count)):
        amount += tissue[passive[i]] * work[_X, passive[i]]
        moment += tissue[passive[i]] * work[_X, passive[i]] * passive[i]
    row = other = len(penalties) - 1
    if 0 < amount < math.inf and row > 0:
        place = moment / amount / (len(tissue) - 1) * (row - 1.000001)
        row = int(place)
        share, other = place - row, row + 1
    store(work, _PENALTY, (1 - share) * load_row(penalties, row, columns) + share * load_row(penalties, other, columns))
    for i in range(_index(count)):
        norm += work[_PENALTY, passive[i]] * work[_X, passive[i]] * work[_X, passive[i]]
    return norm


@kernel
def regularise_by_chi2(
    tables: Tables, factor: float, tissue: Array, penalties: Array, scratch: Scratch, fits: Fits
) -> None:
    """Find the μ that raises the misfit by `factor`: Newton's method on log excess against log μ, in a bracket.

    `tissue` is 1 for the T2s of intra- and extracellular water. `penalties` is by the mean T2 of that water, in even
    steps over the grid, and by T2. Its last row is for a voxel with none.
    """
    work, passive, _, columns, _ = scratch
    for voxel in range(len(fits.angle)):
        energy, count, square = _resume(fits, voxel, tables.by_echo, scratch)
        least = fits.misfit[voxel]
        wanted = (factor - 1) * least
        if not (count and least + wanted < energy):
            continue
        # The excess is at most μ‖x‖², which bounds μ from below.
        low, high = wanted / _choose_penalties(tissue, penalties, scratch, count), math.inf
        # A spike where the penalty is high makes that bound loose, so the first guess goes by the plain norm.
        mu, solves = 8 * wanted / square if 4 * wanted > low * square else 2 * low, 0
        while True:
            count = _solve(tables.grams, fits.angle[voxel], mu, work, passive, columns, count)
            excess, solves = _norms(energy, mu, work, passive, count)[0] - least, solves + 1
            if abs(excess - wanted) <= _CHI2_TOLERANCE * wanted or high < 1.001 * low or solves == 40:
                break
            low, high = (mu, high) if excess < wanted else (low, mu)
            # The misfit's derivative is 2μ·(Px)ᵀ(AᵀA + μP)⁻¹Px on the passive set, for the penalties P.
            for i in range(_index(count)):
                work[_SPARE, i] = work[_PENALTY, passive[i]] * work[_X, passive[i]]
            jump = math.log(wanted / excess) * excess / (2 * mu * mu * _forms(work, count)[0]) if excess > 0 else 3.0
            mu *= math.exp(jump if abs(jump) < 3 else math.copysign(3.0, jump))
            if not low < mu < high:
                mu = math.sqrt(low * high) if high < math.inf else 4 * low
        for j in range(_index(fits.distribution.shape[1])):
            fits.distribution[voxel, j] = work[_X, j]
        fits.mu[voxel], fits.misfit[voxel] = mu, least + excess


@kernel
def regularise_on_grid(tables: Tables, by_gcv: bool, eigenvalues: Array, scratch: Scratch, fits: Fits) -> None:
    """Find the μ of the least GCV score, or else of the L-curve's sharpest bend, refined by a parabola in log μ."""
    work, passive, _, columns, _ = scratch
    n_echoes = fits.signal.shape[1]
    for voxel in range(len(fits.angle)):
        energy, count, square = _resume(fits, voxel, tables.by_echo, scratch)
        if not count:
            continue
        angle, first = fits.angle[voxel], fits.misfit[voxel] / square / _MU_RATIO**_MU_STEPS_BELOW
        u = v = u1 = v1 = u2 = v2 = 0.0
        best, before, at_best, after, previous = 0, -math.inf, -math.inf, -math.inf, -math.inf
        for step in range(_MU_STEPS):
            mu = first * _MU_RATIO**step
            count = _solve(tables.grams, angle, mu, work, passive, columns, count)
            misfit, norm = _norms(energy, mu, work, passive, count)
            if by_gcv:
                freedom = float(n_echoes)
                for k in range(min(n_echoes, eigenvalues.shape[1])):
                    freedom -= eigenvalues[angle, k] / (eigenvalues[angle, k] + mu)
                place, merit = step, -misfit / freedom**2
                # No larger μ can win, even with every degree of freedom left to the noise.
                beyond = -misfit / n_echoes**2 < at_best
            else:
                u2, v2, u1, v1, u, v = u1, v1, u, v, math.log(misfit), math.log(norm)
                chord = math.sqrt((u - u2) ** 2 + (v - v2) ** 2)
                sides = math.sqrt(((u - u1) ** 2 + (v - v1) ** 2) * ((u1 - u2) ** 2 + (v1 - v2) ** 2))
                # The curvature of the circle through three points. Where they all but coincide it means nothing.
                turn = (u1 - u2) * (v - v1) - (v1 - v2) * (u - u1)
                place, merit = step - 1, turn / (sides * chord) if step > 1 and chord > 0.1 and sides > 0 else -math.inf
                # The curve's slope is −misfit / (μ‖x‖²): once it is this flat, the corner lies behind.
                beyond = 2 * misfit < mu * norm
            if merit > at_best:
                best, before, at_best, after = place, previous, merit, -math.inf
            elif place == best + 1:
                after = merit
            previous = merit
            if beyond and place > best:
                break
        bend = before + after - 2 * at_best
        mu = first * _MU_RATIO ** (best + (0.5 * (before - after) / bend if -math.inf < bend < 0 else 0.0))
        count = _solve(tables.grams, angle, mu, work, passive, columns, count)
        for j in range(_index(fits.distribution.shape[1])):
            fits.distribution[voxel, j] = work[_X, j]
        fits.mu[voxel], fits.misfit[voxel] = mu, _norms(energy, mu, work, passive, count)[0]
