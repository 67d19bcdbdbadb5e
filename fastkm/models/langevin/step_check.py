"""A test of whether the integration step is short enough, by a pilot run with a fixed seed.

The pilot is cut into segments. Each is integrated twice from one start and with the same noise:
with the step in question, and with a quarter of it. Their variances and means are then compared. In
a chaotic system the two paths separate however short the step is. They do so at random, so only a
difference that is the same in most segments counts.
"""

import math
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, FunctionError
from fastkm.base import limits
from fastkm.models.langevin.functions import CompiledFunctions

MOST_ERROR = 0.02
_AIMED_ERROR = 0.01
"""The error that the advised substeps aim for. The margin lets the advice hold for longer runs."""
_FINER = 4
_SHARE_SEEN = 0.9
"""The share of the error that the comparison shows. The finer path has 1/16 to 1/4 of it too."""
_SURE = 4
_SUSPECT = 1.5
"""The thresholds for a sure and a suspected error, in standard errors over the segments."""
_FEWEST_SEGMENTS = 16
_MOST_SEGMENTS = 128
_FEWEST_STARTS = 8
_SHORTEST_SEGMENT = 16
_FIRST_SEGMENT = 512
_FIRST_STEPS = 2**13
_LONGER = 4
"""The factor by which the segments grow in length or number while the error is in doubt."""
_FURTHEST_PROJECTION = 64
_FREE_STEPS = 2**18
_MOST_STEPS = 2**21
_STEPS_FOR_A_PILOT_STEP = 100
"""The run's steps per pilot step. Past the free steps, the pilot adds about 5 % to the work."""
_NUDGE = 1e-5
"""The finite difference for the Jacobian of a step, relative to a variable's size."""
_ROUNDING = 1e-9
_MOST_HALVINGS = 12


class Job(NamedTuple):
    """The properties of some runs that decide which step is short enough."""

    starts: Array
    rows: int
    members: int


class _Error(NamedTuple):
    """The largest relative error of a variance or a mean."""

    size: float
    at_least: float
    """The size less one standard error, or 0 if the error is not significant."""
    suspected: float = 0
    """The largest error that is at least `_SUSPECT` standard errors from zero."""
    at_most: float = 0


def _moments(path: Array, functions: CompiledFunctions) -> tuple[Array, Array]:
    """Return the means and variances. A circular variable enters by its cosine and its sine."""
    columns = [path]
    for k, wall in enumerate(functions.form.walls):
        if wall and wall[2]:
            angle = 2 * np.pi / (wall[1] - wall[0]) * path[..., k : k + 1]
            columns += [np.cos(angle), np.sin(angle)]
            path[..., k] = 0
    values = np.concatenate(columns, axis=-1).swapaxes(-1, -2).copy()
    return values.mean(axis=-1), values.var(axis=-1)


def _places(job: Job, horizon: int, length: int, count: int) -> int:
    """Return the number of segments in one pass from a start, which never outlasts the run."""
    return min(horizon // length, count // min(len(job.starts), _FEWEST_STARTS))


def _pilot(
    functions: CompiledFunctions, job: Job, step: float, horizon: int, length: int, count: int
) -> Array | None:
    """Return paths as segments x (long, short step) x rows x K; None if only the long diverges."""
    width = functions.form.width
    paths = np.empty((count, 2, length, width))
    rng = np.random.default_rng(0)
    values = functions.values
    along = functions.stepper.along
    places = _places(job, horizon, length, count)
    passes = math.ceil(count / places)
    # The segments of a driven equation are spread over the run, as it may grow stiffer with time.
    spacing = horizon // places if functions.is_driven else length
    for number, (coarse, fine) in enumerate(paths):
        earlier_passes, place = divmod(number, places)
        row = place * spacing
        if not place:
            point = job.starts[earlier_passes * len(job.starts) // passes].copy()
        elif spacing > length:  # the point must first catch up with the time that was skipped
            settling = rng.standard_normal(length * _FINER**2 * width)
            finest = step / _FINER**2, _FINER**2
            if along(point, max(row - length, 0), *finest, settling, fine, values)[0]:
                return paths[:number]
        draws = rng.standard_normal((length, _FINER, width))
        # The long step takes the sum of the short steps' noise, so both follow one Wiener path.
        summed = draws.sum(axis=1).ravel() / math.sqrt(_FINER)
        fault, _ = along(point.copy(), row, step, 1, summed, coarse, values)
        fault_anyway, _ = along(point, row, step / _FINER, _FINER, draws.ravel(), fine, values)
        if fault == host.DIVERGED and not fault_anyway:
            return None
        if fault or fault_anyway:  # which the run itself will report, if it meets it
            return paths[:number]
    return paths


def _error(
    functions: CompiledFunctions, job: Job, step: float, horizon: int, length: int, count: int
) -> _Error:
    paths = _pilot(functions, job, step, horizon, length, count)
    if paths is None:
        return _Error(np.inf, np.inf)
    if len(paths) < 2:
        return _Error(0, 0)
    with np.errstate(all="ignore"):
        means, variances = _moments(paths, functions)
        if np.isfinite(variances[:, 1]).all() and not np.isfinite(variances[:, 0]).all():
            return _Error(np.inf, np.inf)
        variances += (_ROUNDING * means) ** 2
        of_variances = np.log(variances[:, 0] / variances[:, 1])
        # The two parts of a unit vector, or a mean near zero, are judged against the whole size.
        sizes = np.sqrt((means**2 + variances).mean(axis=(0, 1)))
        errors = np.nan_to_num(
            np.hstack([of_variances, (means[:, 0] - means[:, 1]) / sizes]), posinf=0, neginf=0
        )
    errors /= _SHARE_SEEN
    # Without noise, each pass through the run repeats the first, so passes count as one.
    places = _places(job, horizon, length, count)
    if _FEWEST_SEGMENTS <= places < len(errors):
        errors = np.array([errors[place::places].mean(axis=0) for place in range(places)])
    size = np.abs(errors.mean(axis=0))
    scatter = errors.std(axis=0, ddof=1) / math.sqrt(len(errors))
    sure = np.where(size > _SURE * scatter, size - scatter, 0)
    suspected = np.where(size > _SUSPECT * scatter, size, 0)
    return _Error(
        float(size.max()),
        float(sure.max()),
        float(suspected.max()),
        float((size + _SUSPECT * scatter).max()),
    )


def _contraction(functions: CompiledFunctions, point: Array, step: float, parts: int) -> float:
    """Return -log |det J| for the Jacobian J of one noiseless step: its volume contraction."""
    values = functions.values
    nudges = np.diag(_NUDGE * (np.abs(point) + np.abs(point).max() + _NUDGE))
    ends = np.array([point + nudges, point - nudges])
    no_noise, row = np.zeros(parts * point.size), np.empty((1, point.size))
    for end in ends.reshape(-1, point.size):
        functions.stepper.along(end, 0, step / parts, parts, no_noise, row, values)
    return -np.linalg.slogdet((ends[0] - ends[1]) / (2 * nudges.diagonal()))[1]


def _error_of_weak_damping(
    functions: CompiledFunctions, job: Job, step: float, horizon: int
) -> float:
    """Return the relative error of an energy that is damped too slowly for the pilot to show.

    Heun's rule adds a little energy to an oscillation in each step. That offsets a share of the
    friction (the rate at which phase-space volumes shrink), and the energy is off by that share.
    """
    if functions.form.width == 1 or any(functions.form.walls) or horizon < _FIRST_SEGMENT:
        return 0.0
    paths = _pilot(functions, job, step, horizon, _FIRST_SEGMENT // _FINER, _FEWEST_SEGMENTS)
    if paths is None or len(paths) < _FEWEST_SEGMENTS:
        return 0.0
    with np.errstate(all="ignore"):
        coarse, fine = (
            np.array([_contraction(functions, point, step, parts) for point in paths[:, 1, -1]])
            for parts in (1, _FINER)
        )
        scatter = np.std(coarse - fine) / math.sqrt(len(paths))
        fed = abs(np.mean(coarse - fine)) - _SURE * scatter - _ROUNDING
    friction = max(np.abs(fine).mean(), 2 / horizon)  # a run may end before the friction tells
    return fed / friction if friction * _FIRST_SEGMENT < 1 else 0.0


def _is_too_long(
    functions: CompiledFunctions, job: Job, dt: float, substeps: int, most: float
) -> bool:
    horizon = max((job.rows - 1) * substeps, 2) if job.rows > 1 else 0  # a variance needs two rows
    if _error_of_weak_damping(functions, job, dt / substeps, horizon) > most:
        return True
    budget = np.clip(horizon * job.members // _STEPS_FOR_A_PILOT_STEP, _FREE_STEPS, _MOST_STEPS)
    length = min(max(horizon // _FEWEST_SEGMENTS, _SHORTEST_SEGMENT), _FIRST_SEGMENT, horizon)
    count = int(np.clip(_FIRST_STEPS // max(length, 1), _FEWEST_SEGMENTS, _MOST_SEGMENTS))
    earlier = 0.0
    while 0 < length <= horizon:
        error = _error(functions, job, dt / substeps, horizon, length, count)
        if error.at_least > most:
            return True
        projected = error.at_least * min(horizon / length, _FURTHEST_PROJECTION)
        is_unclear = (error.at_most if count < _MOST_SEGMENTS else error.suspected) > most
        may_grow = projected > most and error.size > earlier * _LONGER / 3  # as if weakly damped
        next_steps = _LONGER * length * count
        if is_unclear and next_steps <= (_MOST_STEPS if error.suspected > most else budget):
            count *= _LONGER
        elif may_grow and next_steps <= budget:
            length *= _LONGER
            earlier = error.size
        else:
            break
    return False


def enough_substeps(functions: CompiledFunctions, job: Job, dt: float, substeps: int) -> int:
    """Return `substeps` if the step is short enough, or else a larger number that makes it so."""
    try:
        with host.explained():
            if not _is_too_long(functions, job, dt, substeps, MOST_ERROR):
                return substeps
            for _ in range(_MOST_HALVINGS):
                substeps = min(2 * substeps, limits.SUBSTEPS)
                if not _is_too_long(functions, job, dt, substeps, _AIMED_ERROR):
                    break
    except FunctionError:  # the run itself will report it, if it goes where the pilot went
        pass
    return substeps
