"""What a record's own years do to its risk: their spread, and steps and trends."""

import numpy as np
import pytest

import fastkm as fk
from fastkm import wind
from fastkm.report.risk import answer
from fastkm.wind.risk.history import History
from fastkm.wind.risk.record import prepared

pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
QUICK = {"years": 100, "bins": (20, 20)}


@pytest.fixture(scope="module")
def era5():
    return fk.read(wind.sample_path(long_term=True)).select([0])


def turbine(wind_record, factors=1.0, alone=False):
    speed = wind_record.values[:, 0]
    power = factors * 2000 * np.clip((speed**3 - 27) / (11.5**3 - 27), 0, 1)
    labels = {"names": ["speed", "power"], "units": ["m/s", "kW"]}
    series = wind_record.replace(values=np.column_stack([speed, power]), **labels)
    return series.select([1]) if alone else series


def history(series):
    return History(prepared(series, None, leave_out=False), 0.045)


def year_of(series):
    return series.times.astype("datetime64[Y]").astype(int) + 1970


def test_the_records_years_weigh_against_the_assumed_spread(era5):
    one = era5["2003":"2003"]
    assert history(turbine(one)).spread() == 0.045
    steady = one.replace(values=np.tile(one.values, (13, 1)))
    assert history(turbine(steady)).spread() == pytest.approx(
        0.045 * (4 / 16) ** 0.5 * 1.337 / 1.282, rel=0.02
    )  # t with 16 degrees of freedom
    unsteady = history(turbine(steady, np.where(year_of(steady) % 2, 0.75, 1.25)))
    assert unsteady.spread() * unsteady.exponent > 0.2


@pytest.mark.parametrize("alone", [False, True])
def test_the_weather_of_real_years_is_no_shift(era5, alone):
    for length in 2, 4, 8, 21:
        for first in range(1999, 2021 - length, 3):
            part = era5[str(first) : str(first + length - 1)]
            assert history(turbine(part, alone=alone)).shift() is None


def test_a_sound_reference_is_used_whole(era5):
    assert history(turbine(era5["2015":"2015"])).shift_of_reference(era5) is None


def test_a_step_is_named_and_only_the_later_part_counts(era5):
    part = era5["2010":"2013"]
    series = turbine(part, np.where(year_of(part) < 2012, 1, 0.5), alone=True)
    risk = wind.risk(series, **QUICK)
    assert (risk.shift.kind, risk.shift.size) == ("step", pytest.approx(-0.5, abs=0.08))
    recent = [series[year:year].values.sum() / 1000 for year in ("2012", "2013")]
    assert risk.annual_energy["p90"] < min(recent)
    assert answer.answer(risk).verdict.startswith("The energy falls by")


def test_a_decline_at_equal_wind_leaves_the_last_year_and_no_decade(era5):
    part = era5["2010":"2015"]
    risk = wind.risk(turbine(part, np.linspace(1, 0.8, len(part))), **QUICK)
    assert (risk.shift.kind, risk.shift.used) == ("trend", ("2015-01", "2015-12"))
    assert risk.shift.size == pytest.approx(-0.2, abs=0.02)
    assert risk.annual_energy and not risk.outlook.energy(10)


def test_an_outage_of_months_is_no_step(era5):
    part = era5["2010":"2012"]
    is_down = (part.times > np.datetime64("2012-02")) & (part.times < np.datetime64("2012-06"))
    assert history(turbine(part, ~is_down, alone=True)).shift() is None


@pytest.mark.parametrize("alone", [False, True])
def test_an_outage_at_the_end_is_named_and_no_new_level(era5, alone):
    part = era5["2010":"2012"]
    record = history(turbine(part, part.times < np.datetime64("2012-08"), alone))
    with pytest.warns(fk.FastkmWarning, match="no power since 2012-0[78]"):
        assert record.shift() is None


def test_a_fall_that_the_weather_could_make_is_named_on_top(era5):
    part = era5["2005":"2012"]
    risk = wind.risk(turbine(part, np.linspace(1, 0.86, len(part)), alone=True), **QUICK)
    assert risk.shift is None
    assert answer.answer(risk).verdict.startswith("The energy falls by")


@pytest.mark.parametrize("size", [-0.15, -0.5])
def test_a_step_in_two_years_has_its_date_and_size(era5, size):
    part = era5["2010":"2011"]
    shift = history(turbine(part, 1 + size * (year_of(part) == 2011))).shift()
    assert (shift.kind, shift.month) == ("step", "2011-01")
    assert shift.size == pytest.approx(size, abs=0.03)


def test_a_loss_that_has_ended_is_no_step(era5):
    part = era5["2010":"2011"]
    is_low = (year_of(part) == 2011) & (part.times < np.datetime64("2011-07"))
    assert history(turbine(part, np.where(is_low, 0.6, 1))).shift() is None


def test_the_latest_of_two_steps_counts(era5):
    part = era5["2006":"2015"]
    factors = np.select([year_of(part) < 2008, year_of(part) < 2014], [0.5, 1], 0.7)
    shift = history(turbine(part, factors)).shift()
    assert shift.size < 0
    assert shift.used == ("2014-01", "2015-12")


def test_a_new_anemometer_is_no_step_of_the_energy(era5):
    series = turbine(era5["2010":"2011"])
    values = series.values.copy()
    values[year_of(series) == 2011, 0] *= 0.93
    with pytest.warns(fk.FastkmWarning, match="anemometer"):
        assert history(series.replace(values=values)).shift() is None


@pytest.mark.parametrize("factor", [0.9, 1.1])
@pytest.mark.parametrize("year", [2004, 2010, 2015])
def test_a_tenth_of_the_speed_of_a_reference_is_found(era5, factor, year):
    stepped = era5.replace(values=era5.values * np.where(year_of(era5) < year, factor, 1)[:, None])
    shift = history(turbine(era5["2016":"2016"])).shift_of_reference(stepped)
    assert shift.size * (factor - 1) < 0


@pytest.mark.slow
def test_a_step_in_a_reference_does_not_move_p50(era5):
    record = turbine(era5["2015":"2015"])
    stepped = era5.replace(values=era5.values * np.where(year_of(era5) < 2009, 1.15, 1)[:, None])
    risk = wind.risk(record, long_term=stepped, **QUICK)
    steady = wind.risk(record, long_term=era5["2009":], **QUICK)
    assert risk.annual_energy["p50"] == pytest.approx(steady.annual_energy["p50"], rel=0.03)
    assert answer.answer(risk).verdict.startswith("The wind of the long-term record falls by")


@pytest.mark.slow
def test_a_short_reference_removes_no_caution_and_its_speed_can_be_named(era5, tmp_path):
    frame = era5["2013":"2016"].to_pandas().set_axis(["odd"], axis=1).assign(other=lambda x: -x.odd)
    frame.to_csv(tmp_path / "reference.csv")
    record, path = turbine(era5["2015":"2015"]), tmp_path / "reference.csv"
    with pytest.raises(fk.InputError, match="long_term_speed"):
        wind.risk(record, long_term=path, **QUICK)
    with pytest.raises(fk.InputError, match="so give that"):
        wind.risk(record, long_term_speed="odd", **QUICK)
    risk = wind.risk(record, long_term=path, long_term_speed="odd", years=100)
    assert any("not a bankable" in caution.text for caution in answer.cautions(risk))
