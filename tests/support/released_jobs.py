"""The jobs whose half-done checkpoints lie in data/v1/jobs, beside their finished results.

Each takes the folder of data/v1 and a checkpoint, and returns an array. The checkpoints know the
jobs by these very numbers and functions, so none of them may change.
"""

import numpy as np

import fastkm as fk
from fastkm import analysis, stats

WELL = fk.Langevin(lambda x: x - x**3, lambda x: 0.2 + 0.1 * x**2, dt=0.02)
AXIS = fk.Axis(8, -2, 2)
MEAN_STEPS = 2**16


def of_coefficients(*results):
    parts = [part for km in results for part in (km.counts, km.drift, km.diffusion)]
    return np.concatenate([part.ravel() for part in parts])


def of_summary(summary):
    tables = [result.to_pandas().to_numpy(float) for result in summary.values()]
    return np.concatenate([table.ravel() for table in tables])


def every_statistic(variable, level, bins):
    return {
        "spells": stats.Spells(variable, below=level),
        "means": stats.Windows(variable, 10**6),
        "store": stats.Deficit(variable, level, window=10**6),
        "ramps": stats.Ramps(variable, 3, bins=bins),
        "values": stats.Histogram(variable, bins),
        "cycle": stats.Profile(variable, 7),
        "memory": stats.Autocorrelation(variable, [1, 5]),
    }


def sawtooth(rows):
    return (np.arange(rows, dtype=np.int32) % 1009 * 7 % 101).astype(np.float32)


def written(run, folder, name, checkpoint):
    path = folder / "jobs" / name
    run.write(path, every=MEAN_STEPS, checkpoint=checkpoint)
    return np.load(path).ravel()


def steered(folder, checkpoint):
    run = fk.load(folder / "steered.npz").simulate(2 * 10**7, seed=3, stream=1)
    return of_coefficients(fk.estimate(run, 4, variables=1, lags=[1, 2], checkpoint=checkpoint))


def coupled(folder, checkpoint):
    run = fk.load(folder / "coupled.npz").simulate(10**7, seed=3)
    bins = [fk.Axis(1, -100, 2100)] * 2
    return of_coefficients(fk.estimate(run, bins, variables=[1, 3], checkpoint=checkpoint))


def ensemble(folder, checkpoint):
    runs = fk.load(folder / "model.npz").ensemble(3, 5 * 10**6, seed=3)
    return of_coefficients(fk.estimate(runs, [3, 2], lags=[1, 2], checkpoint=checkpoint))


def langevin(folder, checkpoint):
    run = WELL.simulate(5 * 10**6, seed=3, stream=1, start=1.0)
    return of_coefficients(fk.estimate(run, [AXIS], checkpoint=checkpoint))


def langevin_ensemble(folder, checkpoint):
    runs = WELL.ensemble(300, 10**4, seed=3, start=1.0)
    return of_coefficients(fk.estimate(runs, [AXIS], checkpoint=checkpoint))


def langevin_of_a_field(folder, checkpoint):
    """The functions of this model and the next are fastkm's, and are known by their code too."""
    km = fk.load(folder / "coefficients.npz").where(None).marginal(0)
    runs = analysis.field_model(km, dt=1.0).ensemble(300, 10**4, seed=3, start=5.0)
    return of_coefficients(fk.estimate(runs, km.axes, checkpoint=checkpoint))


def langevin_of_an_equation(folder, checkpoint):
    equation = fk.load(folder / "equation.npz")
    runs = equation.model(dt=0.01, substeps=1).ensemble(300, 10**4, seed=3, start=1.0)
    return of_coefficients(fk.estimate(runs, [AXIS], checkpoint=checkpoint))


def statistics(folder, checkpoint):
    run = fk.load(folder / "steered.npz").simulate(2 * 10**7, seed=3)
    wanted = every_statistic("P_avg", 200.0, 15) | {"months": stats.Profile("P_avg", "year")}
    return of_summary(fk.summarize(run, wanted, checkpoint=checkpoint))


def langevin_statistics(folder, checkpoint):
    run = WELL.simulate(5 * 10**6, seed=3, start=1.0)
    return of_summary(fk.summarize(run, every_statistic(0, 1.5, AXIS), checkpoint=checkpoint))


def array_statistics(folder, checkpoint):
    wanted = every_statistic(0, 30.0, 15)
    return of_summary(fk.summarize(sawtooth(5 * 10**6), wanted, checkpoint=checkpoint))


def array(folder, checkpoint):
    return of_coefficients(fk.estimate(sawtooth(2 * 10**7), 5, checkpoint=checkpoint))


def windows(folder, checkpoint):
    run = fk.load(folder / "model.npz").simulate(6 * 10**6, seed=3)
    return of_coefficients(*fk.sweep(run, [[3, 2]], window=10**6, checkpoint=checkpoint))


def steered_series(folder, checkpoint):
    run = fk.load(folder / "steered.npz").simulate(40 * MEAN_STEPS, seed=3)
    return written(run, folder, "steered.npy", checkpoint)


def langevin_series(folder, checkpoint):
    run = WELL.simulate(40 * MEAN_STEPS, seed=3, start=1.0)
    return written(run, folder, "langevin.npy", checkpoint)


JOBS = [
    steered,
    coupled,
    ensemble,
    langevin,
    langevin_ensemble,
    langevin_of_a_field,
    langevin_of_an_equation,
    statistics,
    langevin_statistics,
    array_statistics,
    array,
    windows,
    steered_series,
    langevin_series,
]
