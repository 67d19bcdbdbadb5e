"""Variables are matched by name and unit, and never silently by their place."""

import numpy as np
import pytest

import fastkm as fk
import models
from fastkm import analysis
from fastkm.data.units import same_unit
from fastkm.models.steered.records import Record, common_record

PARK = {name: series.select([0, 1]) for name, series in models.wind_park(3, 3000, seed=1).items()}


def common(park):
    return common_record({name: Record.of(series) for name, series in park.items()})


def test_columns_in_another_order():
    swapped = PARK | {"T1": PARK["T1"].select(["power", "speed"])}
    np.testing.assert_equal(common(swapped).values, common(PARK).values)


def test_other_names_go_by_position():
    renamed = PARK | {"T1": PARK["T1"].replace(names=["v", "P"], units=["m / s", "KW"])}
    np.testing.assert_equal(common(renamed).values, common(PARK).values)


def unlabelled_first(units):
    return {"T0": PARK["T0"].replace(units=["", ""]), "T2": PARK["T2"].replace(units=units)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"T1": PARK["T1"].replace(names=["power", "v"])}, "'T1' must hold 'speed', 'power'"),
        ({"T1": PARK["T1"].replace(units=["m/s", "MW"])}, "'power' in MW, but 'T0' has it in kW"),
        (unlabelled_first(["m/s", "MW"]), "'T2' has 'power' in MW"),
        ({"T2": PARK["T1"]}, "'T1' and 'T2' are copies"),
        ({"T2": PARK["T0"][500:].replace(values=1.1 * PARK["T0"].values[500:])}, "'T0' and 'T2'"),
        ({"T2": PARK["T1"].replace(values=PARK["T1"].values.round(2))}, "are copies"),
    ],
)
def test_members_that_are_refused(changes, message):
    with pytest.raises(fk.InputError, match=message):
        fk.fit_coupled(PARK | changes, 8)


def test_the_data_that_a_run_goes_on_from(data_dir):
    chain, park = (fk.load(data_dir / f"v1/{name}.npz") for name in ("steered", "coupled"))
    past = fk.Series([[8, 800]] * 9, names=chain.names, units=chain.units, start="2020", dt=600)
    expected = chain.simulate(50, seed=1, after=past).to_states()
    swapped = chain.simulate(50, seed=1, after=past.select([1, 0]))
    np.testing.assert_array_equal(swapped.to_states(), expected)
    in_mw = past.replace(values=past.values / [1, 1000], units=["m/s", "MW"])
    for call in (
        lambda: chain.simulate(50, seed=1, after=in_mw),
        lambda: park.simulate(50, seed=1, after=dict.fromkeys(park.members, in_mw)),
        lambda: analysis.compare_density(chain.simulate(50, seed=1), in_mw),
    ):
        with pytest.raises(fk.InputError, match="'P_avg' in MW, but the model has it in kW"):
            call()


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [("m s-1", "m/s", True), ("kilowatt", "kW", True), ("MW", "mW", False), ("kt", "m/s", False)],
)
def test_spellings_of_units(one, other, is_same):
    assert same_unit(one, other) is is_same
