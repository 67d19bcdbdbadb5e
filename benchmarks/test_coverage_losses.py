"""How much of a planted loss is found, in real turbines.

FASTKM_SITES lists a file for each farm, as PATH does. Without it, the sample turbine serves.
"""

from itertools import groupby, permutations

import numpy as np
import pytest

from fastkm import wind
from fastkm.wind.operation import deratings, underperformance
from fastkm.wind.turbine.yields import Ledger
from test_coverage_change import turbines

pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
RATED = 2050
ROWS_A_DAY = 144
FOUND = (80, 110)
"""In per cent of a sudden loss. docs/accuracy.md states it."""


def whole(series):
    return Ledger(series, wind.classify(series)).whole()


def lost(found):
    return found.lost_to_underperformance + found.lost_to_curtailment


def share_found(series, before, plant):
    """`plant` is a function of the power and the day, and gives the power with a loss."""
    speed, power = series.values.T
    planted = np.minimum(power, plant(power, np.arange(power.size) // ROWS_A_DAY))
    after = whole(series.replace(values=np.column_stack([speed, planted])))
    return 100 * (lost(after) - lost(before)) / (before.energy - after.energy)


def shares_found(plant):
    return np.round([share_found(series, whole(series), plant) for series in turbines()])


def during(day, first, days):
    return (day >= first) & (day < first + days)


def scaled(factor, first, days):
    return lambda power, day: np.where(during(day, first, days), factor * power, power)


def moving_set_point(power, day):
    hourly = np.random.default_rng(2).uniform(0.2, 0.6, power.size // 6 + 1) * RATED
    return np.where(day % 5 == 2, np.repeat(hourly, 6)[: power.size], power)


def quiet_mode(powers, shares):
    def plant(power, _):
        is_night = np.arange(power.size) % ROWS_A_DAY < ROWS_A_DAY / 3
        return power * np.where(is_night, np.interp(power, powers, shares), 1)

    return plant


SUDDEN = {
    "A set point of 20-60 % that moves each hour, on every fifth day": moving_set_point,
    "Half power for three weeks of winter": scaled(0.5, 15, 21),
    "Half power for three weeks of summer": scaled(0.5, 185, 21),
    "30 % less for a month": scaled(0.7, 270, 30),
    "25 % less for three months": scaled(0.75, 35, 90),
    "25 % less in each night": lambda power, day: np.where(
        np.arange(power.size) % ROWS_A_DAY < ROWS_A_DAY / 3, 0.75 * power, power
    ),
    "A quiet mode at night: no loss up to 500 kW, and 25 % at full load": quiet_mode(
        [500, 1200, RATED], [1, 0.8, 0.75]
    ),
    "Another: 15 % at part load, and 25 % at full load": quiet_mode([1200, RATED], [0.85, 0.75]),
    "20 % less for a month of summer": scaled(0.8, 185, 30),
    "20 % less from the second month on": scaled(0.8, 31, 1000),
    "30 % less for the second half": lambda power, day: np.where(2 * day > day[-1], 0.7, 1) * power,
}
DATES = 8
SCHEDULES_PER_TURBINE = 4


@pytest.mark.parametrize("kind", SUDDEN)
def test_a_sudden_loss_is_found(note, kind):
    shares = shares_found(SUDDEN[kind])
    note(f"{kind}: {shares}")
    assert FOUND[0] <= shares.min() <= shares.max() <= FOUND[1]


@pytest.mark.parametrize("days", [14, 30, 90, 180])
@pytest.mark.parametrize("depth", [10, 15, 20, 30])
def test_deratings_at_random_dates(note, monkeypatch, depth, days):
    """Each is also sized with its true dates given, which shows what the weather alone costs."""
    rng = np.random.default_rng([depth, days])
    shares, given_dates = [], []
    for series in turbines():
        before = whole(series)
        day = np.arange(len(series)) // ROWS_A_DAY
        for first in rng.integers(14, day[-1] - days, DATES):
            plant = scaled(1 - depth / 100, first, days)
            shares.append(share_found(series, before, plant))
            with monkeypatch.context() as patch:
                dates = during(day, first, days)
                # A depth of 1 leaves the size to the curve alone.
                steps = deratings.Steps(0 * dates, 0 * dates, 1 * dates)
                patch.setattr(deratings, "_LEAST_REMAINDER", 0)
                patch.setattr(underperformance, "lasting_steps", lambda *_, x=steps: x)
                patch.setattr(underperformance, "recurring_depths", lambda *_: (0.0, 0.0))
                given_dates.append(share_found(series, before, plant))
    in_range = [np.mean((FOUND[0] <= x) & (x <= FOUND[1])) for x in np.array([shares, given_dates])]
    note(
        f"{depth} % less for {days} days: median {np.median(shares):.0f}, "
        f"{in_range[0]:.0%} in range, and {in_range[1]:.0%} with the dates given"
    )
    assert FOUND[0] <= np.median(shares) <= FOUND[1]


@pytest.mark.parametrize(("hours", "scatter"), [(1, 0), (1, 0.005), (24, 0), (10**4, 0)])
def test_set_points_at_random_dates(note, hours, scatter):
    """They are of 30 to 80 %, and in force for 40 to 160 days. Under 0.3 % lost is not counted.

    The power follows them with this `scatter`, as a share of the rated power.
    """
    rng = np.random.default_rng(hours)
    shares, sizes = [], []
    for series in turbines():
        before, power = whole(series), series.values[:, 1]
        row = np.arange(power.size)
        for rows in rng.choice([40, 80, 160], DATES) * ROWS_A_DAY:
            set_points = RATED * rng.uniform(0.3, 0.8, power.size)[row // (6 * hours)]
            set_points += np.random.default_rng(rows).normal(0, scatter * RATED, power.size)
            limit = np.where(during(row, rng.integers(power.size - rows), rows), set_points, np.inf)
            if (size := np.nansum((power - limit).clip(0)) / np.nansum(power)) > 0.003:
                sizes.append(size)
                shares.append(share_found(series, before, lambda *_, x=limit: x))
    in_range = np.mean((FOUND[0] <= np.array(shares)) & (np.array(shares) <= FOUND[1]))
    note(
        f"A set point that holds for {hours} h, within {scatter:.1%}: median "
        f"{np.median(shares):.0f}, {in_range:.0%} in range, from {min(shares):.0f} to "
        f"{max(shares):.0f}; off by {(abs(np.array(shares) - 100) * sizes).max():.1f} % of the "
        "energy at most"
    )
    assert FOUND[0] <= np.median(shares) <= FOUND[1]


def at_random(rng, days):
    is_derated = rng.random(1000) < 0.25
    return lambda day: is_derated[(day // days).astype(int)]


SCHEDULES = {
    "each night": lambda _: lambda day: day % 1 < 1 / 3,
    "the nights of five months": lambda _: lambda day: (day % 1 < 1 / 3) & (day % 365 < 150),
    "two days of each week": lambda _: lambda day: day % 7 < 2,
    "every other week": lambda _: lambda day: day % 14 < 7,
    "a quarter of the days": lambda rng: at_random(rng, 1),
    "a quarter of the weeks": lambda rng: at_random(rng, 7),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("depth", [10, 15, 20, 30])
def test_recurring_deratings_at_random_times(note, depth, schedule):
    rng = np.random.default_rng([depth, len(schedule)])
    shares = []
    for series in turbines():
        before = whole(series)
        for offset in rng.uniform(0, 200, SCHEDULES_PER_TURBINE):
            is_derated = SCHEDULES[schedule](rng)(np.arange(len(series)) / ROWS_A_DAY + offset)
            factors = np.where(is_derated, 1 - depth / 100, 1)
            shares.append(share_found(series, before, lambda power, _, x=factors: power * x))
    in_range = np.mean((FOUND[0] <= np.array(shares)) & (np.array(shares) <= FOUND[1]))
    note(
        f"{depth} % less in {schedule}: median {np.median(shares):.0f}, {in_range:.0%} in range, "
        f"from {min(shares):.0f} to {max(shares):.0f}"
    )
    if depth == 10 and np.median(shares) > FOUND[1]:
        pytest.xfail("Hours that the weather lowers by a tenth are counted too.")
    assert FOUND[0] <= np.median(shares) <= FOUND[1]


def test_a_slow_decline_is_not_overstated(note):
    shares = shares_found(lambda power, day: power * (1 - 0.1 * day / day[-1]))
    note(f"A decline by 10 % over the record: {shares}")
    assert shares.max() <= FOUND[1]


def test_sound_turbines_hardly_underperform(note):
    yields = [whole(series) for series in turbines()]
    shares = [100 * found.lost_to_underperformance / found.gross_energy for found in yields]
    note(f"Underperformance with nothing planted, in per cent: {np.round(shares, 2)}")
    assert max(shares) < 0.7


def test_parts_of_sound_records_hardly_underperform(note):
    """A few months hold less weather to learn from, and so do means over hours."""
    parts = []
    for series in turbines():
        for days in 90, 120, 180, 270, 365:
            rows = days * ROWS_A_DAY
            firsts = range(0, len(series) - rows + 1, 25 * ROWS_A_DAY)
            parts += [series.replace(values=series.values[at : at + rows]) for at in firsts]
        for rows in 6, 12, 18:
            means = series.values[: len(series) // rows * rows].reshape(-1, rows, 2).mean(axis=1)
            parts.append(series.replace(values=means, dt=series.dt * rows))
    shares = np.array([x.lost_to_underperformance / x.gross_energy for x in map(whole, parts)])
    note(f"{len(parts)} parts: {(shares > 0.007).sum()} over 0.7 %, at most {shares.max():.1%}")
    assert np.mean(shares > 0.007) < 0.01


@pytest.mark.parametrize("daily_swing", [0, 0.15])
def test_the_speed_of_a_neighbour_makes_little_loss(note, daily_swing):
    """It stands in for a mast. A low mast also reads too little by night, and more so in winter."""
    shares = []
    for series, neighbour in permutations(turbines(), 2):
        if neighbour.start != series.start:
            continue
        turns = 2 * np.pi * np.arange(len(series)) / ROWS_A_DAY
        sun = np.tanh(-2.6 * np.cos(turns) - 1.2 * np.cos(turns / 365))
        speed = neighbour.values[:, 0] * (1 + daily_swing * sun)
        found = whole(series.replace(values=np.column_stack([speed, series.values[:, 1]])))
        shares.append(100 * found.lost_to_underperformance / found.gross_energy)
    if not shares:
        pytest.skip("No turbine has a neighbour.")
    note(f"A daily swing of {daily_swing:.0%}, in per cent: {np.round(shares, 2)}")
    assert max(shares) < 0.7


def test_a_total_loses_no_more_than_its_turbines(note):
    """The speed is that of one of them. A turbine that stands still lowers the total's level."""
    ratios = []
    for _, farm in groupby(turbines(), key=lambda series: series.start):
        farm = list(farm)
        total = sum(series.values[:, 1] for series in farm)
        parts = sum(found.gross_energy - found.energy for found in map(whole, farm))
        for series in farm:
            found = whole(series.replace(values=np.column_stack([series.values[:, 0], total])))
            ratios.append(100 * (found.gross_energy - found.energy) / parts)
    note(f"A total's losses, in per cent of its turbines': {np.round(ratios)}")
    assert max(ratios) <= FOUND[1]


@pytest.mark.parametrize("cause", ["outages", "limits"])
@pytest.mark.parametrize("size", [12, 30, 60])
def test_slight_losses_of_a_large_farm(note, size, cause):
    """Its turbines are copies of a real one, or of the mean of that one and its neighbours.

    Each stands still for 2 to 8 % of the time, for 1 to 10 days at once. Or else a third of the
    days have a limit of 85 to 95 %, which must not be taken for a loss in all winds.
    """
    rng = np.random.default_rng(size)
    trials = []
    farms = [list(farm) for _, farm in groupby(turbines(), key=lambda series: series.start)]
    means = [x[0].replace(values=np.mean([s.values for s in x], axis=0)) for x in farms]
    for series in [*turbines(), *means] * SCHEDULES_PER_TURBINE:
        farm = series.replace(values=series.values * [1, size])
        day = np.arange(len(series)) // ROWS_A_DAY
        days = (day[:, None] + rng.integers(10, size=size)) // rng.integers(1, 11)
        is_out = rng.random((day[-1] + 10, size)) < rng.uniform(0.02, 0.08)
        planted = farm.values[:, 1] * (1 - is_out[days, np.arange(size)].mean(axis=1))
        if cause == "limits":
            limit = rng.uniform(0.85, 0.95) * size * RATED
            planted = np.where(rng.random(day[-1] + 1)[day] < 1 / 3, limit, np.inf)
        before = whole(farm)
        speed, power = farm.values.T
        farm = farm.replace(values=np.column_stack([speed, np.minimum(power, planted)]))
        operation = wind.classify(farm)
        after = Ledger(farm, operation).whole()
        true, found = before.energy - after.energy, lost(after) - lost(before)
        trials.append((true / before.energy, found / before.energy, operation.hidden_loss_margin))
    true, found, margins = 100 * np.transpose(trials)
    errors, is_sized = found - true, np.isfinite(margins)
    shares = 100 * found / true
    covered = abs(errors) < margins
    note(
        f"{size} turbines with {cause}: off by {errors.min():.1f} to {errors.max():.1f} % of the "
        f"energy; sized in {is_sized.mean():.0%}"
    )
    if cause == "limits":
        assert np.mean(errors > 0.7) <= 0.05
        return
    note(
        f"Sized: median {np.median(shares[is_sized]):.0f}, within the margin in "
        f"{covered[is_sized].mean():.0%}, which is ± {np.median(margins[is_sized]):.1f} %. "
        f"A lower bound: median {np.median(shares[~is_sized]):.0f}"
    )
    assert FOUND[0] <= np.median(shares[is_sized]) <= FOUND[1]


def season(day, peak):
    return np.cos(2 * np.pi * (day - peak) / 365)


# Each gives the factors of the speed and the power, from the day, a random date and an error.
CHANGES = {
    "A new anemometer": lambda day, date, error: (1 + error * (day > date), 1),
    "An error for two weeks": lambda day, date, error: (1 + error * during(day, date, 14), 1),
    "An error for two months": lambda day, date, error: (1 + error * during(day, date, 60), 1),
    "A drift": lambda day, _, error: (1 + error * day / day[-1], 1),
    "An error by season": lambda day, date, error: (1 + error / 2 * season(day, date), 1),
    "An error by night": lambda day, date, error: (
        1 + error / 2 * np.tanh(2.6 * np.cos(2 * np.pi * day) + 1.2 * season(day, date)),
        1,
    ),
    "An extended farm": lambda day, date, error: (1, 20 * (1 + 5 * abs(error) * (day > date))),
}
TRIALS_PER_TURBINE = 15


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_loses_nothing_makes_no_confirmed_loss(note, change):
    """The errors are of 3 to 12 %. The records last 6 to 24 months, and some are hourly means."""
    rng = np.random.default_rng(list(change.encode()))
    shares = []
    for series in turbines() * TRIALS_PER_TURBINE:
        rows = min(len(series) // 6 * 6, rng.choice([180, 365, 730]) * ROWS_A_DAY)
        values = series.values[rng.integers(len(series) - rows + 1) :][:rows]
        day = np.arange(rows) / ROWS_A_DAY
        error = rng.uniform(0.03, 0.12) * rng.choice([-1, 1])
        factors = CHANGES[change](day, rng.uniform(0.05, 0.95) * day[-1], error)
        values = values * np.column_stack(np.broadcast_arrays(*factors))
        step = rng.choice([1, 6])
        means = values.reshape(-1, step, 2).mean(axis=1)
        found = whole(series.replace(values=means, dt=series.dt * step))
        loss = lost(found)
        shares.append(100 * np.array([loss, loss - found.unconfirmed_loss]) / found.gross_energy)
    over = np.mean(np.array(shares) > 0.7, axis=0)
    note(
        f"{change}: over 0.7 % in {over[0]:.0%} of the trials, and confirmed in {over[1]:.0%}; "
        f"at most {np.max(shares, axis=0).round(1)} %"
    )
    assert over[1] <= 0.05
