"""Losses of known size, planted in the sample: underperformance, and stops in a storm."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fastkm as fk
from fastkm import wind
from fastkm.report.turbine import answer, change, comparison
from fastkm.wind.operation.farm_outages import hidden_loss
from fastkm.wind.operation.rows import TurbineRows
from fastkm.wind.turbine.events import largest_events
from fastkm.wind.turbine.levels import warn_of_new_levels
from fastkm.wind.turbine.yields import Ledger

RATED = 2050
TO_MWH = 1 / 6000


def with_power(series, power):
    values = series.values.copy()
    values[:, 1] = power
    return series.replace(values=values)


def whole(series):
    return Ledger(series, wind.classify(series)).whole()


def planted(series, kind):
    power = series.values[:, 1]
    day = np.arange(power.size) // 144
    set_points = np.random.default_rng(2).uniform(0.2, 0.6, power.size // 6 + 1) * RATED
    when, limited = {
        "set point": (day % 5 == 2, np.repeat(set_points, 6)[: power.size]),
        "ice": ((day >= 380) & (day < 401), power / 2),
        "half power in summer": ((day >= 550) & (day < 571), power / 2),
        "a whole year": (day >= 365, 0.7 * power),
        "each night": (np.arange(power.size) % 144 < 48, 0.75 * power),
        "set point on most days": (day % 5 < 3, np.repeat(set_points, 6)[: power.size]),
        "derating": ((day >= 400) & (day < 490), 0.75 * power),
    }[kind]
    return with_power(series, np.where(when, np.minimum(power, limited), power))


@pytest.fixture(scope="module")
def unplanted(sample_turbine):
    return whole(sample_turbine)


def test_the_sample_hardly_underperforms(unplanted):
    assert 0 < unplanted.lost_to_underperformance < 0.007 * unplanted.gross_energy
    assert unplanted.lost_to_storms == 0


@pytest.mark.parametrize("kind", ["set point", "ice", "half power in summer", "derating"])
def test_a_planted_loss_is_found_and_leaves_the_curve(sample_turbine, unplanted, kind):
    series = planted(sample_turbine, kind)
    production = whole(series)
    lost = production.lost_to_underperformance - unplanted.lost_to_underperformance
    assert 0.8 < lost / (unplanted.energy - production.energy) < 1.1
    speeds = np.arange(4, 14)
    curves = wind.iec_curve(series)(speeds), wind.iec_curve(sample_turbine)(speeds)
    np.testing.assert_allclose(*curves, atol=0.01 * RATED)


@pytest.mark.parametrize("kind", ["a whole year", "each night", "set point on most days"])
def test_a_loss_that_lasts_or_recurs_is_found(sample_turbine, unplanted, kind):
    production = whole(planted(sample_turbine, kind))
    lost = production.lost_to_underperformance + production.lost_to_curtailment
    assert 0.8 < lost / (unplanted.energy - production.energy) < 1.1


@pytest.fixture(scope="module")
def made_up_year():
    """A known curve, with air that is denser in winter and an anemometer that errs by 3 %."""
    rng = np.random.default_rng(5)
    day = np.arange(365 * 144) / 144
    gusts = lfilter([0.14], [1, -0.99], rng.normal(size=(2, day.size)))
    speed = 6 * np.hypot(*gusts)
    power = RATED * ((speed * (1 + 0.015 * np.cos(day / 58.1)) / 12) ** 3).clip(0, 1)
    values = {"speed (m/s)": speed * rng.normal(1, 0.03, day.size), "power (kW)": power}
    frame = pd.DataFrame(values, pd.date_range("2020", periods=day.size, freq="10min"))
    return wind.read_turbine(frame), day


@pytest.mark.parametrize(("first", "end", "factor"), [(200, 230, 0.9), (90, 270, 0.88)])
def test_a_slight_derating_is_dated_and_sized(made_up_year, first, end, factor):
    sound, day = made_up_year
    during = (day >= first) & (day < end)
    series = with_power(sound, sound.values[:, 1] * np.where(during, factor, 1))
    operation = wind.classify(series)
    months = Ledger(series, operation).by("month")
    assert not any(month.performance < 0.95 for month in months)
    event = largest_events(series, operation)[0]
    assert event.share == pytest.approx(1 - factor, abs=0.02)
    assert (event.first / 144, event.last / 144) == pytest.approx((first, end), abs=2)
    assert 0.8 < event.lost / ((1 - factor) * sound.values[during, 1].sum() * TO_MWH) < 1.1


SCHEDULES = {
    "each night": lambda day: (day + 0.1) % 1 < 1 / 3,
    "summer nights": lambda day: (day % 1 < 1 / 3) & (day > 120) & (day < 270),
    "weekends": lambda day: day % 7 < 2,
}


@pytest.mark.parametrize(
    ("schedule", "factor"), [("each night", 0.9), ("summer nights", 0.8), ("weekends", 0.4)]
)
def test_a_recurring_derating_is_timed_and_sized(made_up_year, schedule, factor):
    sound, day = made_up_year
    during, power = SCHEDULES[schedule](day), sound.values[:, 1]
    series = with_power(sound, power * np.where(during, factor, 1))
    operation = wind.classify(series)
    is_windy = power > 0.2 * RATED
    an_hour_a_day = 1 / 24
    assert np.mean(operation.normal[is_windy] == during[is_windy]) < an_hour_a_day
    production = Ledger(series, operation).whole()
    assert production.gross_energy - production.energy == pytest.approx(
        (1 - factor) * power[during].sum() * TO_MWH, rel=0.05
    )


@pytest.mark.parametrize("hours", [1, 2])
def test_slightly_derated_nights_are_found_in_real_means(sample_turbine, hours):
    rows = 6 * hours
    means = sample_turbine.values[: 364 * 144, :2].reshape(-1, rows, 2).mean(axis=1)
    sound = sample_turbine.select([0, 1]).replace(values=means, dt=600 * rows)
    is_night = np.arange(len(sound)) * hours % 24 < 8
    before, after = (
        whole(with_power(sound, means[:, 1] * np.where(is_night, x, 1))) for x in (1, 0.8)
    )
    lost = after.lost_to_underperformance - before.lost_to_underperformance
    assert 0.8 < lost / (before.energy - after.energy) < 1.1


def test_a_quiet_mode_takes_nothing_in_light_wind(made_up_year):
    sound, day = made_up_year
    power = sound.values[:, 1]
    quiet = power * np.where(day % 1 < 1 / 3, np.interp(power, [600, 1500], [1, 0.75]), 1)
    series = with_power(sound, quiet)
    operation = wind.classify(series)
    assert operation.underperforming[power < 250].mean() < 0.01
    assert operation.expected.max() <= RATED
    production = Ledger(series, operation).whole()
    lost = production.gross_energy - production.energy
    assert lost == pytest.approx((power - quiet).sum() * TO_MWH, rel=0.1)


def test_first_weeks_at_a_higher_top_power_show_the_loss_in_the_rest(made_up_year):
    sound, day = made_up_year
    spell = np.where(day < 40, 1, 0.75)
    production = whole(with_power(sound, sound.values[:, 1] * spell))
    planted = sound.values[:, 1].sum() * TO_MWH - production.energy
    assert 0.8 < (production.gross_energy - production.energy) / planted < 1.1


@pytest.mark.parametrize(
    ("column", "factor", "first", "end"),
    [(1, 4 / 3, 305, 365), (1, 1.2, 40, 47), (1, 1.2, 0, 7), (0, 0.92, 0, 100)],
    ids=["an extension", "a meter's fault", "the same at the start", "an early anemometer"],
)
def test_a_higher_level_for_a_while_is_named_but_no_loss(made_up_year, column, factor, first, end):
    sound, day = made_up_year
    values = sound.values.copy()
    values[(day >= first) & (day < end), column] *= factor
    series = sound.replace(values=values)
    operation = wind.classify(series)
    production = Ledger(series, operation).whole()
    assert production.lost_to_underperformance < 0.007 * production.gross_energy
    with pytest.warns(fk.FastkmWarning, match="at equal wind is .* higher than usual"):
        warn_of_new_levels(series, operation)


def scaled(series, column, factors):
    values = series.values.copy()
    values[:, column] *= factors
    return series.replace(values=values)


@pytest.mark.parametrize(
    ("factor", "first", "end"), [(1.06, 511, 730), (1.1, 690, 730), (1.09, 150, 230), (0.9, 0, 365)]
)
def test_a_step_of_a_real_anemometer_is_no_confirmed_loss(sample_turbine, factor, first, end):
    day = np.arange(len(sample_turbine)) / 144
    found = whole(scaled(sample_turbine, 0, np.where((day >= first) & (day < end), factor, 1)))
    assert found.lost_to_underperformance - found.unconfirmed_loss < 0.007 * found.gross_energy


def test_a_seasonal_error_of_the_speed_is_no_loss(sample_turbine):
    turns = 2 * np.pi * np.arange(len(sample_turbine)) / 144
    sun = np.tanh(-2.6 * np.cos(turns) - 1.2 * np.cos(turns / 365))
    found = whole(scaled(sample_turbine, 0, 1 + 0.06 * sun))
    assert found.lost_to_underperformance < 0.007 * found.gross_energy


def test_a_strong_daily_swing_of_the_speed_is_no_loss(sample_turbine):
    year = sample_turbine[173 * 144 :][: 365 * 144]
    day = np.arange(len(year)) / 144
    sun = np.tanh(-2.6 * np.cos(2 * np.pi * day) - 1.2 * np.cos((day - 328) / 58.1))
    found = whole(scaled(year, 0, 1 + 0.075 * sun))
    assert found.lost_to_underperformance < 0.007 * found.gross_energy


def test_a_nightly_loss_that_looks_like_stable_air_is_named(sample_turbine):
    power = sample_turbine.values[:, 1]
    is_lowered = (np.arange(power.size) % 144 < 48) & (power < 1100)
    series = scaled(sample_turbine, 1, np.where(is_lowered, 0.75, 1))
    with pytest.warns(fk.FastkmWarning, match="At times from .* lower than usual") as caught:
        warn_of_new_levels(series, wind.classify(series))
    named = float(re.search(r"about ([\d.]+) %", str(caught[0].message))[1])
    planted = 100 * (np.nansum(power) / np.nansum(series.values[:, 1]) - 1)
    assert named == pytest.approx(planted, rel=0.3)


@pytest.mark.parametrize("tracking_error", [0, 5])
def test_a_set_point_that_seldom_binds_is_sized(sample_turbine, unplanted, tracking_error):
    rng = np.random.default_rng(3)
    power = sample_turbine.values[:, 1]
    row = np.arange(power.size)
    limit = RATED * rng.uniform(0.3, 0.8, row.size)[row // 6]
    limit += rng.normal(0, tracking_error, row.size)
    is_in_force = (row >= 110 * 144) & (row < 270 * 144)
    limited = np.where(is_in_force, np.minimum(power, limit), power)
    found = whole(with_power(sample_turbine, limited))
    lost = found.lost_to_underperformance + found.lost_to_curtailment
    lost -= unplanted.lost_to_underperformance + unplanted.lost_to_curtailment
    assert 0.8 < lost / (unplanted.energy - found.energy) < 1.1


def test_a_low_start_is_unconfirmed(made_up_year):
    sound, day = made_up_year
    found = whole(scaled(sound, 1, np.where(day < 60, 0.75, 1)))
    assert found.unconfirmed_loss == pytest.approx(found.lost_to_underperformance, rel=0.1)
    assert found.unconfirmed_loss > 0.01 * found.gross_energy


@pytest.mark.parametrize("meets_full_load", [True, False])
def test_only_full_load_confirms_a_slight_derating(made_up_year, meets_full_load):
    sound, day = made_up_year
    in_strong_wind = np.where(sound.values[:, 0] > 11, 1 if meets_full_load else np.nan, 1)
    found = whole(scaled(sound, 1, np.where((day >= 200) & (day < 260), 0.9 * in_strong_wind, 1)))
    share = found.unconfirmed_loss / found.lost_to_underperformance
    assert share == pytest.approx(1 - meets_full_load, abs=0.05)


def under_control(series, rows, low=0.3, high=0.8):
    power = series.values[:, 1]
    set_points = RATED * np.random.default_rng(4).uniform(low, high, power.size)
    limit = np.where(rows, set_points[np.arange(power.size) // 6], np.inf)
    return with_power(series, np.minimum(power, limit))


@pytest.mark.parametrize("days", [90, 330])
def test_a_set_point_from_the_start_is_sized_and_mostly_sure(made_up_year, days):
    sound, day = made_up_year
    found = whole(under_control(sound, day < days))
    lost = found.gross_energy - found.energy
    assert lost == pytest.approx(sound.values[:, 1].sum() * TO_MWH - found.energy, rel=0.1)
    assert found.unconfirmed_loss < 0.3 * lost


@pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
@pytest.mark.usefixtures("few_shuffles")
def test_a_turbine_that_is_never_free_gets_no_rating_and_no_verdict(made_up_year):
    sound, _ = made_up_year
    held = under_control(sound, True)
    study = wind.analyze(held, steps=1000, resamples=0)
    found = study.yields[-1]
    assert 0.5 < found.lost_to_underperformance / (whole(sound).energy - found.energy) < 1
    assert "rated_power" not in study.numbers
    assert "The loss may be larger" in answer.answer(study).verdict
    with pytest.raises(fk.InputError, match="No verdict: after, a set point"):
        wind.compare(sound, held)


def test_a_distant_mast_is_no_set_point(sample_turbine):
    values = sample_turbine.values.copy()
    values[:, 0] = np.roll(values[:, 0], 36)
    assert not wind.classify(sample_turbine.replace(values=values)).is_never_free


def test_a_limit_all_through_one_year_is_a_loss_and_no_change(sample_turbine):
    before, after = sample_turbine["2014":"2014"], sample_turbine["2015":"2015"]
    limited = with_power(after, np.minimum(after.values[:, 1], 1400))
    with pytest.warns(fk.FastkmWarning) as caught:
        result = wind.compare(before, limited)
    assert any("only the lighter winds" in str(x.message) for x in caught)
    assert result.change == pytest.approx(wind.compare(before, after).change, abs=0.02)
    free, found = whole(after), result.yields[1]
    assert found.gross_energy - free.gross_energy == pytest.approx(
        0, abs=0.2 * (free.energy - found.energy)
    )


@pytest.mark.parametrize("schedule", ["each night", "most of the year"])
def test_a_limit_that_is_tracked_loosely_is_sized(made_up_year, schedule):
    sound, day = made_up_year
    power = sound.values[:, 1]
    limit = RATED * np.random.default_rng(6).normal(0.65, 0.01, day.size)
    in_force = day % 1 < 1 / 3 if schedule == "each night" else day < 310
    series = with_power(sound, np.where(in_force, np.minimum(power, limit), power))
    found = whole(series)
    lost = found.gross_energy - found.energy
    assert lost == pytest.approx(power.sum() * TO_MWH - found.energy, rel=0.1)
    assert wind.iec_curve(series)(15) == pytest.approx(RATED, rel=0.01)


def with_outages(sound, day, turbines, share):
    is_out = np.random.default_rng(7).random((200, turbines)) < share
    return scaled(sound, 1, turbines - is_out.sum(axis=1)[(day // 2).astype(int)])


@pytest.mark.parametrize(("turbines", "share"), [(12, 0.08), (30, 0.05)])
def test_a_farm_that_mostly_lacks_a_turbine_keeps_its_loss_and_plateau(
    made_up_year, turbines, share
):
    sound, day = made_up_year
    farm = with_outages(sound, day, turbines, share)
    found = whole(farm)
    planted = turbines * whole(sound).energy - found.energy
    assert 0.8 < found.lost_to_underperformance / planted < 1.1
    assert found.lost_to_curtailment < 0.1 * planted
    assert wind.iec_curve(farm)(18) == pytest.approx(turbines * RATED, rel=0.01)
    assert 0.003 < wind.classify(farm).hidden_loss_margin < 0.025


def test_the_smaller_farm_of_a_record_s_start_is_no_outage(made_up_year):
    sound, day = made_up_year
    record = TurbineRows(scaled(sound, 1, np.where(day < 180, 10, 12)))
    assert hidden_loss(record, 12 * sound.values[:, 1], day >= 180, day < 0) is None


def test_a_slight_limit_on_a_farm_is_no_loss_in_light_wind(made_up_year):
    sound, day = made_up_year
    free = 30 * sound.values[:, 1]
    farm = with_power(sound, np.minimum(free, 30 * RATED * np.where(day % 3 < 1, 0.92, 1)))
    operation = wind.classify(farm)
    assert not operation.hidden_loss.any()
    assert operation.curtailments[0].level == pytest.approx(0.92 * 30 * RATED)


def test_a_farm_without_strong_wind_calls_its_loss_a_lower_bound(sample_turbine):
    farm = with_power(sample_turbine, 30 * sample_turbine.values[:, 1])["2014-04":"2014-09"]
    assert "lower bound" in answer.answer(wind.analyze(farm, steps=1000, resamples=0)).verdict


def test_an_uprate_is_a_change_and_its_old_rating_no_sure_loss(made_up_year):
    sound, day = made_up_year
    old = with_power(sound, np.minimum(sound.values[:, 1], 0.87 * RATED))
    later = sound.replace(start=sound.start + np.timedelta64(366, "D"))
    with pytest.warns(fk.FastkmWarning, match="top power rose by 15 %"):
        result = wind.compare(old, later)
    assert result.change == pytest.approx(whole(sound).energy / whole(old).energy - 1, abs=0.005)
    assert "as after an uprate" in change.answer(result).verdict
    found = whole(sound.replace(values=np.where(day[:, None] < 180, old.values, sound.values)))
    assert found.unconfirmed_loss >= found.lost_to_curtailment > 0


def test_a_limit_that_is_never_lifted_is_named_beside_the_given_rating(made_up_year):
    sound, _ = made_up_year
    limited = with_power(sound, np.minimum(sound.values[:, 1], 0.7 * RATED))
    with pytest.warns(fk.FastkmWarning):
        study = wind.analyze(limited, steps=1000, resamples=0, rated_power=RATED)
    assert "levels off at 70 % of the given" in answer.answer(study).verdict
    free = wind.analyze(sound, steps=1000, resamples=0)
    studies = {"T1": free, "T2": wind.analyze(limited, steps=1000, resamples=0)}
    park = {name: comparison.TurbineSummary.of(x, name) for name, x in studies.items()}
    assert "levels off lower in 'T2'" in comparison.answer(park, "Turbine").verdict


def test_a_curve_that_falls_by_design_is_no_sure_loss(made_up_year):
    sound, _ = made_up_year
    speed, power = (sound.values * [1.2, 1]).T
    stalling = power * np.interp(speed, [15, 25], [1, 0.75])
    found = whole(sound.replace(values=np.column_stack([speed, stalling])))
    assert found.gross_energy - found.unconfirmed_loss == pytest.approx(found.energy, rel=0.003)


def test_a_quiet_mode_is_sized_at_each_load(made_up_year):
    sound, day = made_up_year
    power = sound.values[:, 1]
    shares = np.where(day % 1 < 1 / 3, np.interp(power, [1200, RATED], [0.85, 0.75]), 1)
    found = whole(with_power(sound, power * shares))
    assert found.gross_energy == pytest.approx(whole(sound).energy, rel=0.005)


def test_a_set_point_in_a_gale_is_no_storm(made_up_year):
    sound, day = made_up_year
    windy = sound.replace(values=sound.values * [1.4, 1])
    set_points = RATED * np.random.default_rng(8).uniform(0.3, 0.8, day.size)
    speed, power = windy.values.T
    in_force = (day % 4 < 1) | (pd.Series(speed).rolling(144, 1, center=True).max() > 22)
    free = np.where(speed > 25, 0, power)
    storms = whole(with_power(windy, free)).lost_to_storms
    held = whole(with_power(windy, np.where(in_force, np.minimum(free, set_points), free)))
    assert held.lost_to_storms == pytest.approx(storms, rel=0.15)


def test_a_nightly_limit_leaves_the_resolution(made_up_year):
    sound, day = made_up_year
    limit = np.where(day % 1 < 1 / 3, 900, RATED)
    limited = with_power(sound, np.minimum(sound.values[:, 1], limit))
    assert wind.classify(limited).resolution == pytest.approx(0.15, abs=0.03)


def test_a_farm_that_grows_within_a_few_windy_weeks_lost_nothing(made_up_year):
    sound, day = made_up_year
    farm = scaled(sound, 1, np.where(day < 20, 8, 12))[: 50 * 144]
    operation = wind.classify(farm)
    assert np.divide(operation.extensions, 144) == pytest.approx([20], abs=2)
    assert operation.normal.mean() > 0.99


def test_a_step_that_spares_the_top_power_is_dated(made_up_year):
    sound, day = made_up_year
    series = scaled(sound, 0, np.where((day >= 121) & (day < 213), 1.1, 1))
    dated = "From 2020-05-01 to 2020-07-31, the power at equal wind is 2. % lower"
    with pytest.warns(fk.FastkmWarning, match=dated):
        warn_of_new_levels(series, wind.classify(series))


@pytest.mark.parametrize(("column", "factor"), [(0, 1.12), (1, 0.7)], ids=["speed", "power"])
def test_a_brief_loss_is_unconfirmed_unless_it_shows_at_full_load(made_up_year, column, factor):
    sound, day = made_up_year
    found = whole(scaled(sound, column, np.where((day >= 100) & (day < 113), factor, 1)))
    assert found.lost_to_underperformance > 0.005 * found.gross_energy
    share = found.unconfirmed_loss / found.lost_to_underperformance
    assert share == pytest.approx(1 - column, abs=0.05)
    assert ("may be as little as" in answer.verdict_on(found, "it")) == (column == 0)


@pytest.mark.parametrize("first_day", [60, 200, 265])
def test_an_extended_farm_loses_only_what_its_turbines_did(made_up_year, first_day):
    sound, day = made_up_year
    power = sound.values[:, 1] * np.where(day < first_day, 12, 16)
    limited = np.where((day // 1 == 30) | (day // 1 == 300), np.minimum(power, 5000), power)
    farm = with_power(sound, limited)
    operation = wind.classify(farm)
    found = Ledger(farm, operation).whole()
    lost = found.gross_energy - found.energy
    assert lost == pytest.approx((power - limited).sum() * TO_MWH, rel=0.1)
    assert all(operation.curtailed[limit.rows].all() for limit in operation.curtailments)
    assert wind.iec_curve(farm)(15) == pytest.approx(16 * RATED, rel=0.01)


def test_a_farm_that_grows_late_was_not_curtailed_before(made_up_year):
    sound, day = made_up_year
    farm = scaled(sound, 1, np.where(day < 335, 8, 12))
    operation = wind.classify(farm)
    assert operation.normal.mean() > 0.999
    with pytest.warns(fk.FastkmWarning, match="rises for good at 2020-1(1-30|2-0[12])"):
        warn_of_new_levels(farm, operation)


def test_a_farm_that_starts_under_a_limit_was_not_extended(made_up_year):
    sound, day = made_up_year
    power = 12 * sound.values[:, 1]
    limited = np.where(day < 200, np.minimum(power, 15000), power)
    found = whole(with_power(sound, limited))
    lost = found.gross_energy - found.energy
    assert lost == pytest.approx((power - limited).sum() * TO_MWH, rel=0.1)


def test_ice_that_spares_the_top_power_is_counted(sample_turbine, unplanted):
    speed, power, _ = sample_turbine.values.T
    curve = wind.iec_curve(sample_turbine)
    day = np.arange(power.size) // 144
    is_iced = (day >= 31) & (day < 52) & (speed > 5)
    iced = power.copy()
    iced[is_iced] *= np.nan_to_num(curve(0.85 * speed[is_iced]) / curve(speed[is_iced]), nan=1)
    found = whole(with_power(sample_turbine, iced))
    lost = found.lost_to_underperformance - unplanted.lost_to_underperformance
    assert 0.8 < lost / (unplanted.energy - found.energy) < 1.1


def test_a_limit_makes_no_derating_of_the_weather_s_dips(sample_turbine, unplanted):
    power = sample_turbine.values[:, 1]
    day = np.arange(power.size) // 144
    limited = np.where((day >= 273) & (day < 353), np.minimum(power, 1300), power)
    found = whole(with_power(sample_turbine, limited))
    lost = found.lost_to_underperformance + found.lost_to_curtailment
    lost -= unplanted.lost_to_underperformance + unplanted.lost_to_curtailment
    assert 0.8 < lost / (unplanted.energy - found.energy) < 1.1


def test_a_turbine_that_starts_derated_is_no_extended_farm(made_up_year):
    sound, day = made_up_year
    found = whole(scaled(sound, 1, np.where(day < 60, 0.75, 1)))
    planted = sound.values[:, 1].sum() * TO_MWH - found.energy
    assert 0.8 < (found.gross_energy - found.energy) / planted < 1.1


@pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
@pytest.mark.usefixtures("few_shuffles")
def test_doubts_reach_the_top_of_a_turbine_s_page_and_of_a_park_s(made_up_year):
    sound, day = made_up_year
    speed, power = sound.values.T
    records = {
        "sound": sound,
        "renewed": scaled(sound, 0, np.where(day < 100, 0.9, 1)),
        "distant": sound.replace(values=np.column_stack([np.roll(speed, 12), power])),
    }
    studies = {name: wind.analyze(x, steps=1000, resamples=0) for name, x in records.items()}
    assert "which power curve is normal" in answer.answer(studies["renewed"]).verdict
    assert "follows the power too loosely" in answer.answer(studies["distant"]).verdict
    park = {name: comparison.TurbineSummary.of(study, name) for name, study in studies.items()}
    assert "of renewed, distant are in doubt" in comparison.answer(park, "Turbine").verdict


@pytest.mark.parametrize("error", ["stable nights", "a wake", "ice"])
def test_an_anemometer_that_errs_at_times_makes_no_loss(made_up_year, error):
    sound, day = made_up_year
    speed, power = sound.values.T
    windiest = np.bincount(day.astype(int), power).argmax()
    factor = {
        "stable nights": 1 + 0.06 * np.tanh(2 * np.cos(2 * np.pi * day)),
        "a wake": np.where(day % 1.7 < 0.4, 1.03, 1),
        "ice": np.where(day.astype(int) == windiest, 0.15, 1),
    }[error]
    production = whole(sound.replace(values=np.column_stack([speed * factor, power])))
    assert production.lost_to_underperformance < 0.007 * production.gross_energy


def test_a_limit_takes_nothing_from_the_calmer_hours(made_up_year):
    sound, day = made_up_year
    power = sound.values[:, 1]
    limited = with_power(sound, np.where(day % 1 < 1 / 3, np.minimum(power, 1700), power))
    assert wind.classify(limited).underperforming[power < 1500].mean() < 0.01


def test_a_row_is_curtailed_to_one_level_only(made_up_year):
    sound, day = made_up_year
    limit = np.where(day % 20 < 3, np.where(day % 2 < 1, 1000, 1022), np.inf)
    noise = np.random.default_rng(1).normal(0, 4, day.size)
    operation = wind.classify(with_power(sound, np.minimum(sound.values[:, 1], limit + noise)))
    assert len(operation.curtailments) > 1
    assert sum(limit.rows.size for limit in operation.curtailments) == operation.curtailed.sum()


def test_an_upgrade_makes_no_loss_of_the_time_before(made_up_year):
    sound, day = made_up_year
    production = whole(with_power(sound, sound.values[:, 1] * np.where(day < 150, 0.93, 1)))
    assert production.lost_to_underperformance < 0.007 * production.gross_energy


def test_a_good_spell_makes_no_loss_of_the_rest(made_up_year):
    sound, day = made_up_year
    spell = np.where((day >= 100) & (day < 220), 1.14, 1)
    production = whole(with_power(sound, np.minimum(sound.values[:, 1] * spell, RATED)))
    assert production.lost_to_underperformance < 0.007 * production.gross_energy


def test_the_weather_of_a_few_months_is_no_derating(sample_turbine):
    production = whole(sample_turbine["2014-08-14":"2014-12-11"])
    assert production.lost_to_underperformance < 0.007 * production.gross_energy


def test_a_stuck_power_is_no_derating(made_up_year):
    sound, day = made_up_year
    assert not wind.classify(with_power(sound, np.full(day.size, 500.0))).underperforming.any()


def test_derated_nights_leave_their_days_normal(made_up_year):
    sound, day = made_up_year
    summer, night = (day >= 150) & (day < 240), day % 1 < 1 / 3
    series = with_power(sound, sound.values[:, 1] * np.where(summer & night, 0.7, 1))
    assert wind.classify(series).underperforming[summer & ~night].mean() < 0.05


def test_a_derated_summer_is_no_other_season(sample_turbine):
    before, after = sample_turbine["2014":"2014"], sample_turbine["2015":"2015"]
    day = np.arange(len(after)) // 144
    derated = with_power(after, after.values[:, 1] * np.where((day > 160) & (day < 260), 0.7, 1))
    result = wind.compare(before, derated)
    assert result.seasonal_margin < 0.005
    assert result.compared_shares[0] < 0.9
    assert change.answer(result).verdict.startswith("The losses went from")


def test_a_moving_set_point_is_no_change_of_the_turbine(sample_turbine):
    before, after = sample_turbine["2014":"2014"], sample_turbine["2015":"2015"]
    limited = wind.compare(before, planted(after, "set point"))
    assert limited.change == pytest.approx(wind.compare(before, after).change, abs=0.005)


def test_ice_is_the_largest_event_and_shows_in_its_months(sample_turbine):
    series = planted(sample_turbine, "ice")
    operation = wind.classify(series)
    event = largest_events(series, operation)[0]
    assert event.state == "underperforming"
    assert (event.first / 144, event.last / 144) == pytest.approx((380, 401), abs=1.5)
    months = Ledger(series, operation).by("month")
    worst = sorted(months, key=lambda month: month.lost_to_underperformance)[-2:]
    assert {month.period for month in worst} == {"2015-01", "2015-02"}
    assert sum(month.energy for month in months) == pytest.approx(whole(series).energy)


def test_a_slow_decline_shows_in_the_performance(sample_turbine):
    power = sample_turbine.values[:, 1]
    declining = with_power(sample_turbine, power * np.linspace(1, 0.9, power.size))
    ratios = []
    for series in sample_turbine, declining:
        ledger = Ledger(series, wind.classify(series), curve=wind.iec_curve(series))
        first, second = ledger.by("year")[:2]
        ratios.append(second.performance / first.performance)
    assert ratios[1] / ratios[0] == pytest.approx(0.95, abs=0.01)


@pytest.fixture(scope="module")
def stormy(sample_turbine):
    """Its speeds reach 29 m/s."""
    speed = sample_turbine.values[:, 0]
    return sample_turbine.replace(
        values=np.column_stack(
            [np.where(speed > 14, 3 * speed - 28, speed), sample_turbine.values[:, 1:]]
        )
    )


def test_stops_above_the_cut_out_are_no_unavailability(stormy):
    speed, power, _ = stormy.values.T
    before, after = whole(stormy), whole(with_power(stormy, np.where(speed > 21, 0, power)))
    assert after.lost_to_storms == pytest.approx(before.energy - after.energy, rel=0.1)
    assert after.lost_to_stops == pytest.approx(before.lost_to_stops, rel=0.02)
    assert after.availability == pytest.approx(before.availability, abs=1e-4)


def test_an_outage_that_a_storm_passes_through_is_one(stormy):
    speed, power, _ = stormy.values.T
    is_down = abs(np.arange(speed.size) - np.nanargmax(speed)) < 500
    operation = wind.classify(with_power(stormy, np.where(is_down, 0, power)))
    assert operation.stopped[is_down & (speed > 20)].all()


def test_the_scatter_of_a_distant_mast_is_no_loss(sample_turbine):
    values = sample_turbine.values.copy()
    values[:, 0] = np.roll(values[:, 0], 6)  # the wind of an hour before
    series = sample_turbine.replace(values=values)
    operation = wind.classify(series)
    production = Ledger(series, operation).whole()
    assert production.lost_to_underperformance < 0.01 * production.gross_energy
    assert operation.resolution > 0.5


@pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
@pytest.mark.usefixtures("few_shuffles")
def test_a_farm_that_is_often_held_down_keeps_its_plateau():
    rng = np.random.default_rng(1)
    hours = 8760
    speed = np.repeat(9 * rng.weibull(2, hours), 6) + rng.normal(0, 0.3, 6 * hours).clip(-1, 1) + 1
    free = 99 * np.clip((speed + rng.normal(0, 0.2, speed.size) - 3) / 9, 0, 1) ** 2
    is_limited = np.repeat(rng.random(hours // 12) < 0.2, 72)
    power = np.where(is_limited, np.minimum(free, np.repeat(rng.uniform(20, 70, hours), 6)), free)
    power[: 6 * hours * 42 // 100] = np.nan
    farm = fk.Series(np.column_stack([speed, power]), units=["m/s", "MW"], dt=600, start="2020")
    study = wind.analyze(farm, steps=1000, resamples=0)
    production = study.yields[-1]
    assert study.numbers["rated_power"] == pytest.approx(99, rel=0.005)
    assert production.gross_energy - production.energy == pytest.approx(
        np.nansum(free - power) / 6, rel=0.1
    )
    assert answer.answer(study).verdict.startswith(
        "In the 58 % of the time that has data, the farm"
    )


def test_a_forecast_beside_a_measured_speed_is_asked_about(sample_turbine):
    speed, power, _ = sample_turbine.values[:5000].T
    columns = {"WINDSPEED": np.roll(speed, 40), "ROUND(A.WS,1)": speed, "POWER (kW)": power}
    frame = pd.DataFrame(columns, sample_turbine.times[:5000])
    with pytest.raises(fk.InputError, match=r"follows .*ROUND.* far more closely"):
        wind.read_turbine(frame)
    assert wind.read_turbine(frame.assign(WINDSPEED=speed + 0.1)).names[0] == "WINDSPEED"
