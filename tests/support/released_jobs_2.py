"""The jobs whose half-done checkpoints of version 2 lie in data/v2/jobs, beside their results.

Each takes the folder of the data, a checkpoint, and a function through which its source goes. The
checkpoints know the jobs by these very numbers and functions, so none of them may change.
"""

import numpy as np
import pandas as pd

import fastkm as fk
from fastkm import analysis, stats
from released_jobs import AXIS, WELL, every_statistic, of_coefficients, of_summary, sawtooth

OSCILLATOR = fk.Langevin(
    lambda x, t, damping: np.array([x[1], -x[0] - damping * x[1] + 0.3 * np.cos(t)]),
    np.array([0.01, 0.2]),
    dt=0.02,
    substeps=2,
    params={"damping": 0.7},
)
ROWS = 12_000


def waves(rows):
    return np.column_stack([sawtooth(rows), sawtooth(rows + 5)[5:] ** 2]).astype(float)


def chain(folder, checkpoint, through):
    run = fk.load(folder / "v1/sealed/model.npz").simulate(ROWS, seed=3, stream=1)
    found = fk.estimate(through(run), 4, lags=[1, 3], errors=True, checkpoint=checkpoint)
    return of_coefficients(found)


def chain_ensemble(folder, checkpoint, through):
    runs = fk.load(folder / "v1/sealed/model.npz").ensemble(5, 2500, seed=3)
    return of_coefficients(*fk.sweep(through(runs), [[4, 2], [2, 4]], checkpoint=checkpoint))


def steered(folder, checkpoint, through):
    run = fk.load(folder / "v2/steered.npz").simulate(ROWS, seed=3)
    found = fk.estimate(through(run), 4, variables=1, lags=[1, 2], checkpoint=checkpoint)
    return of_coefficients(found)


def coupled(folder, checkpoint, through):
    run = fk.load(folder / "v2/coupled.npz").simulate(ROWS, seed=3)
    bins = [fk.Axis(1, -100, 2100)] * 2
    return of_coefficients(fk.estimate(through(run), bins, variables=[1, 3], checkpoint=checkpoint))


def langevin(folder, checkpoint, through):
    run = WELL.simulate(ROWS, seed=3, stream=1, start=1.0)
    return of_coefficients(fk.estimate(through(run), [AXIS], checkpoint=checkpoint))


def langevin_team(folder, checkpoint, through):
    runs = OSCILLATOR.ensemble(300, 10**5, seed=3, start=[1.0, 0.0])
    axes = [fk.Axis(3, -2, 2)] * 2
    return of_coefficients(fk.estimate(through(runs, None), axes, checkpoint=checkpoint))


def langevin_of_a_field(folder, checkpoint, through):
    """The functions of this model and the next are fastkm's, and are known by their code too."""
    km = fk.load(folder / "v1/sealed/coefficients.npz").marginal(0)
    run = analysis.field_model(km, dt=1.0).simulate(ROWS, seed=3, start=50.0)
    return of_coefficients(fk.estimate(through(run), km.axes, checkpoint=checkpoint))


def langevin_of_an_equation(folder, checkpoint, through):
    model = fk.load(folder / "v2/equation.npz").model(dt=0.01, substeps=1)
    run = model.simulate(ROWS, seed=3, start=1.0)
    return of_coefficients(fk.estimate(through(run), 8, checkpoint=checkpoint))


def store_and_passages():
    return {
        "battery": stats.Battery(1, 400.0, capacity=9000.0, power=500.0, window=1000),
        "passages": stats.Passages(1, start=50.0, target=1000.0),
    }


def statistics(folder, checkpoint, through):
    runs = fk.load(folder / "v2/steered.npz").ensemble(2, 2**18, seed=3)
    return of_summary(
        fk.summarize(through(runs, 2**17), store_and_passages(), checkpoint=checkpoint)
    )


def langevin_statistics(folder, checkpoint, through):
    run = WELL.simulate(2**19, seed=3, start=1.0)
    wanted = every_statistic(0, 1.5, AXIS)
    return of_summary(fk.summarize(through(run, 2**17), wanted, checkpoint=checkpoint))


def array(folder, checkpoint, through):
    found = fk.estimate(through(waves(ROWS)), 3, order=3, lags=[1, 2], checkpoint=checkpoint)
    return of_coefficients(found)


def frame(folder, checkpoint, through):
    times = pd.date_range("2020", periods=ROWS, freq="10min")
    table = pd.DataFrame(waves(ROWS), times, ["a", "b"]).drop(times[5::97])
    return of_coefficients(fk.estimate(through(table), 3, checkpoint=checkpoint))


def trajectories(folder, checkpoint, through):
    parts = fk.Trajectories(np.split(waves(ROWS), np.arange(1, 12) ** 2 * 90))
    return of_coefficients(fk.estimate(through(parts), 3, checkpoint=checkpoint))


def windows(folder, checkpoint, through):
    found = fk.sweep(through(waves(ROWS)), [2], window=3000, stride=1500, checkpoint=checkpoint)
    return of_coefficients(*found)


def series_of_a_park(folder, checkpoint, through):
    runs = fk.load(folder / "v2/coupled.npz").ensemble(4, 48, seed=3, begin="2030")
    path = folder / "v2/jobs/park.csv"
    through(runs, 24).write(path, every=6, total=True, checkpoint=checkpoint)
    return pd.read_csv(path).drop(columns="time").to_numpy().ravel()


def langevin_series(folder, checkpoint, through):
    run = WELL.simulate(400, seed=3, start=1.0)
    through(run, 50).write(folder / "v2/jobs/langevin.npy", checkpoint=checkpoint)
    return np.load(folder / "v2/jobs/langevin.npy").ravel()


JOBS = [
    chain,
    chain_ensemble,
    steered,
    coupled,
    langevin,
    langevin_team,
    langevin_of_a_field,
    langevin_of_an_equation,
    statistics,
    langevin_statistics,
    array,
    frame,
    trajectories,
    windows,
    series_of_a_park,
    langevin_series,
]
