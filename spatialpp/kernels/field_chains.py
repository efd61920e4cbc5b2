"""Markov chain moves for regression coefficients that are Gaussian fields, in standard units.

A field is held by its values at the stations, or by its coordinates c in the eigenvectors of its
correlation matrix. Under the prior these are independent, with the variances
``v = a^2 eigenvalue + b^2``, for the partial sill a^2 and the nugget b^2. The first eigenvector is
constant, and carries the field's average. The data give each coordinate a precision of about h.
That approximation shapes the proposals, and the exact likelihood accepts them.
"""

import math

import numpy as np

from spatialpp.kernels.jit import kernel, summing
from spatialpp.kernels.quantile_chains import (
    LEAST_LOSS,
    WIDE,
    add,
    check_loss,
    combine,
    dot,
    move_line,
)

SPREAD = 0.5  # the standard deviation of the normal priors of a and b
MOVES = 5  # of a, of b, of both, of the range with a, and of all three
_MOST_LEAPS = 24

Data = tuple[np.ndarray, np.ndarray, np.ndarray, float, float]
"""y, x (coefficient, case), each station's first case, the level and the floor."""
Space = tuple[np.ndarray, np.ndarray]
"""The eigenvectors (range, mode, station) and eigenvalues (range, mode)."""
Guide = tuple[np.ndarray, np.ndarray, float, float]
"""Typical fields less their averages, h, the width of a rounded kink, and a trajectory's length."""
State = tuple[np.ndarray, np.ndarray, np.ndarray]
"""By coefficient: the field, a and b, and the number of the range."""


@summing
def _project(basis: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = dot(basis[i], values)


@kernel
def _loss(data: Data, fields: np.ndarray, line: np.ndarray) -> float:
    """Write each case's linear predictor, and return the sum of the check losses."""
    y, x, starts, level, floor = data
    for s in range(len(starts) - 1):
        first, last = starts[s], starts[s + 1]
        station_line = line[first:last]
        for i in range(len(station_line)):
            station_line[i] = fields[0, s]
        for j in range(1, len(x)):
            add(station_line, fields[j, s], x[j][first:last])
    return check_loss(y, line, line, 0.0, level, floor)


@kernel
def _gradient(data: Data, width: float, line: np.ndarray, out: np.ndarray) -> None:
    """Write the gradient (coefficient, station) of the loss, with its kinks rounded off."""
    y, x, starts, level, floor = data
    steep = 0.5 / width
    for i in range(len(y)):
        above = min(max(0.5 + steep * (line[i] - y[i]), 0.0), 1.0)
        line[i] = above - level * min(max(0.5 + steep * (line[i] - floor), 0.0), 1.0)
    for j in range(len(x)):
        for s in range(len(starts) - 1):
            out[j, s] = dot(line[starts[s] : starts[s + 1]], x[j][starts[s] : starts[s + 1]])


@kernel
def _leap(
    data: Data,
    space: Space,
    guide: Guide,
    state: State,
    scale: float,
    step: float,
    line: np.ndarray,
    generator: np.random.Generator,
) -> bool:
    """Move all fields by Hamiltonian Monte Carlo, with the masses ``1 / v + h``."""
    (bases, spectra), (_, h, width, length), (fields, sds, ranges) = space, guide, state
    count, stations = fields.shape
    work = np.empty((6, count, stations))
    c, momentum, precision, trial, gradient, force = (
        work[0], work[1], work[2], work[3], work[4], work[5, 0]
    )  # fmt: skip
    step *= 0.7 + 0.6 * generator.random()
    leaps = min(1 + int(length * (0.4 + 0.6 * generator.random()) / step), _MOST_LEAPS)
    before = loss = _loss(data, fields, line) / scale
    for j in range(count):
        _project(bases[ranges[j]], fields[j], c[j])
        for i in range(stations):
            v = sds[j, 0] ** 2 * spectra[ranges[j], i] + sds[j, 1] ** 2 if i else WIDE * stations
            noise = generator.standard_normal()
            precision[j, i], momentum[j, i] = 1 / v, noise * math.sqrt(1 / v + h[j])
            before += (noise**2 + c[j, i] ** 2 / v) / 2
    for leap in range(leaps + 1):
        _gradient(data, width, line, gradient)
        kick = step if 0 < leap < leaps else step / 2
        for j in range(count):
            _project(bases[ranges[j]], gradient[j], force)
            for i in range(stations):
                momentum[j, i] -= kick * (force[i] / scale + precision[j, i] * c[j, i])
            if leap < leaps:
                for i in range(stations):
                    c[j, i] += step * momentum[j, i] / (precision[j, i] + h[j])
                combine(c[j], bases[ranges[j]], trial[j])
        if leap < leaps:
            loss = _loss(data, trial, line) / scale
    after = loss
    for j in range(count):
        for i in range(stations):
            after += momentum[j, i] ** 2 / (precision[j, i] + h[j]) / 2
            after += precision[j, i] * c[j, i] ** 2 / 2
    accepted = after - before < -math.log(1 - generator.random())
    if accepted:
        for j in range(count):
            for s in range(stations):
                fields[j, s] = trial[j, s]
    return accepted


@kernel
def _colour(
    a: float,
    b: float,
    spectrum: np.ndarray,
    h: float,
    from_data: np.ndarray,
    z: np.ndarray,
    c: np.ndarray,
) -> float:
    """Write the coordinates that lie z standard deviations from their approximate posterior mean.

    The data alone suggest the coordinates `from_data`. Returns the prior's energy in terms of z.
    """
    energy = (a * a + b * b) / SPREAD**2
    for i in range(1, len(c)):
        v = a * a * spectrum[i] + b * b
        variance = v / (1 + h * v)
        c[i] = variance * h * from_data[i] + math.sqrt(variance) * z[i]
        energy += c[i] ** 2 / v + math.log(1 + h * v)
    return energy / 2


@kernel
def _propose(
    move: int,
    step: float,
    a: float,
    b: float,
    k: int,
    spectra: np.ndarray,
    generator: np.random.Generator,
) -> tuple[float, float, int, float]:
    """Return new a, b and range, and the move's Jacobian, which is 0 if it leads nowhere.

    The data fix the variances of some modes well, so most moves keep those of random ones.
    """
    jump, stations = step * generator.standard_normal(), spectra.shape[1]
    mode = min(int(stations ** generator.random()), stations - 1)
    fine = min(mode + 1 + int((stations - mode - 1) * generator.random()), stations - 1)
    if move < 2:
        return (a + jump, b, k, 1.0) if move == 0 else (a, b + jump, k, 1.0)
    if move == 2:
        cos, sin, size = math.cos(jump), math.sin(jump), math.sqrt(spectra[k, mode])
        return cos * a + sin * b / size, cos * b - sin * a * size, k, 1.0
    new = k + int(jump + math.copysign(1.0, jump))
    if not 0 <= new < len(spectra):
        return a, b, k, 0.0
    if move == 3:
        stretch = math.sqrt(spectra[k, mode] / spectra[new, mode])
        return a * stretch, b, new, stretch
    # A short range without a nugget can fit as well as a long one with a nugget.
    gap, new_gap = spectra[k, mode] - spectra[k, fine], spectra[new, mode] - spectra[new, fine]
    nugget = b * b + a * a * (spectra[k, fine] - gap / new_gap * spectra[new, fine])
    if not (min(gap, new_gap) > 1e-9 and nugget > 0):
        return a, b, k, 0.0
    stretch, root = math.sqrt(gap / new_gap), math.copysign(math.sqrt(nugget), b)
    return a * stretch, root, new, stretch * b / root


@kernel
def _reshape(
    data: Data,
    space: Space,
    guide: Guide,
    state: State,
    j: int,
    scale: float,
    steps: np.ndarray,
    gain: float,
    line: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Move one field's sill, nugget and range by Metropolis steps, which carry the field along.

    A fixed field would leave them hardly any room to move. So what is held fixed is the field's
    standardised coordinates, the z of `_colour`.
    """
    (bases, spectra), (typical, h, width, _), (fields, sds, ranges) = space, guide, state
    stations, k, a, b = fields.shape[1], ranges[j], sds[j, 0], sds[j, 1]
    trial, gradient, work = fields.copy(), np.empty(fields.shape), np.zeros((5, stations))
    c, z, from_data, suggested, white = work[0], work[1], work[2], work[3], work[4]
    _project(bases[k], fields[j], c)
    for s in range(stations):
        trial[j, s] = typical[j, s] + c[0] * bases[k, 0, 0]
    _loss(data, trial, line)
    _gradient(data, width, line, gradient)
    for s in range(stations):
        suggested[s] = typical[j, s] - gradient[j, s] / (scale * h[j])
    _project(bases[k], suggested, from_data)
    for i in range(1, stations):
        variance = 1 / (1 / (a * a * spectra[k, i] + b * b) + h[j])
        z[i] = (c[i] - variance * h[j] * from_data[i]) / math.sqrt(variance)
    energy = _colour(a, b, spectra[k], h[j], from_data, z, c) + _loss(data, fields, line) / scale

    for attempt in range(2 * MOVES):
        move, accepted = attempt % MOVES, False
        a, b, new, stretch = _propose(
            move, steps[move], sds[j, 0], sds[j, 1], ranges[j], spectra, generator
        )
        if stretch > 0:
            if new != k:  # z and `from_data` are in the eigenvectors of the range k
                combine(z, bases[k], white)
                _project(bases[new], white, z)
                _project(bases[new], suggested, from_data)
                k = new
            proposed = _colour(a, b, spectra[k], h[j], from_data, z, c)
            combine(c, bases[k], trial[j])
            proposed += _loss(data, trial, line) / scale
            accepted = proposed - energy < -math.log((1 - generator.random()) / stretch)
            if accepted:
                energy, sds[j, 0], sds[j, 1], ranges[j] = proposed, a, b, k
                for s in range(stations):
                    fields[j, s] = trial[j, s]
        steps[move] = min(
            steps[move] * math.exp(gain * (accepted - 0.35)), 3.0 if move < 3 else 6.0
        )


@kernel
def run_fields(
    data: Data,
    space: Space,
    guide: Guide,
    directions: np.ndarray,
    columns: np.ndarray,
    scale: float,
    gains: np.ndarray,
    state: State,
    steps: np.ndarray,
    generator: np.random.Generator,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Make a sweep for each of the `gains`, which adapt the `steps`. A NaN `scale` is drawn.

    `out` gets the fields (sweep, coefficient, station); their partial sills, nuggets and ranges,
    then the scale and the loss (sweep, 3 coefficients + 2); and the sum over the sweeps of the
    kriging weights (range, coefficient, mode).
    """
    (y, x, _, level, floor), (bases, spectra), (fields, sds, ranges) = data, space, state
    (count, stations), sampled = fields.shape, scale != scale
    line, ray = np.empty(len(y)), np.empty(len(y))
    averages, old, c = np.empty(count), np.empty(count), np.empty(stations)
    for sweep in range(len(gains)):
        loss = _loss(data, fields, line)
        if sampled:
            scale = (loss + LEAST_LOSS) / generator.standard_gamma(len(y) + 1.0)
        for j in range(count):
            averages[j] = old[j] = dot(fields[j], bases[0, 0]) * bases[0, 0, 0]
        combine(averages, x, ray)
        move_line(
            y, line, ray, directions, columns, averages, (level, floor, scale), 0.0, generator
        )
        for j in range(count):
            for s in range(stations):
                fields[j, s] += averages[j] - old[j]

        accepted = _leap(data, space, guide, state, scale, steps[-1], line, generator)
        steps[-1] = min(steps[-1] * math.exp(gains[sweep] * (accepted - 0.8)), 1.0)
        for j in range(count):
            field_steps = steps[j * MOVES : (j + 1) * MOVES]
            _reshape(
                data, space, guide, state, j, scale, field_steps, gains[sweep], line, generator
            )
            sill, nugget, k = sds[j, 0] ** 2, sds[j, 1] ** 2, ranges[j]
            _project(bases[k], fields[j], c)
            for i in range(1, stations):
                out[2][k, j, i] += sill * c[i] / (sill * spectra[k, i] + nugget)
            for s in range(stations):
                out[0][sweep, j, s] = fields[j, s]
            row = out[1][sweep]
            row[j], row[count + j], row[2 * count + j] = sill, nugget, k
            row[-2], row[-1] = scale, loss
