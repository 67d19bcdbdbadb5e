"""A program written against a release keeps working: nothing in its recorded surface is lost."""

import copy
import json
from pathlib import Path

import pytest

import surface

RELEASES = sorted((Path(surface.__file__).parents[1] / "data/surface").glob("*.json"))
CHANGED_ON_PURPOSE = {
    "fastkm.analysis.simulate_field is gone",
    "fastkm.analysis.simulate_sde is gone",
    "fastkm.analysis.field_model: substeps has another default",
    "fastkm.wind.find_stops is gone",
    "fastkm.wind.Risk.forecast is gone",
    *(f"fastkm.wind.Forecast{x} is gone" for x in ("", ".hours", ".levels", ".quantiles")),
    "fastkm.wind.risk: return_periods has another default",
    "risk --return-periods has changed",
}
"""The changelog has the upgrade step for each."""


def lost_parameters(before, now):
    before, now = ([text.split(", ", 2) for text in each] for each in (before, now))
    by_name = {name: (place, how, default) for place, (name, how, default) in enumerate(now)}
    for place, (name, how, default) in enumerate(before):
        if name not in by_name:
            yield f"{name} is gone"
            continue
        new_place, new_how, new_default = by_name.pop(name)
        if how != "KEYWORD_ONLY" and (new_place, new_how) != (place, how):
            yield f"{name} has moved"
        if default not in (surface.REQUIRED, new_default):
            yield f"{name} has another default"
    for name, (_, how, default) in by_name.items():
        if default == surface.REQUIRED and not how.startswith("VAR_"):
            yield f"{name} is new and required"


def lost_names(before, now):
    for name, parameters in before.items():
        if name not in now:
            yield f"{name} is gone"
        elif parameters is not None:
            if now[name] is None:
                yield f"{name} cannot be called"
            else:
                yield from (f"{name}: {loss}" for loss in lost_parameters(parameters, now[name]))


def lost_flags(before, now):
    for command, flags in before.items():
        own = now.get(command, {})
        if command not in now:
            yield f"{command} is gone"
        for flag, facts in flags.items():
            if set(facts) - {surface.REQUIRED} - set(own.get(flag, ())):
                yield f"{command} {flag} has changed"
        for flag in own.keys() - flags.keys():
            if surface.REQUIRED in own[flag]:
                yield f"{command} {flag} is new and required"


def losses(before, now):
    names = lost_names(before["names"], now["names"])
    return [*names, *lost_flags(before["commands"], now["commands"])]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_surface_of_each_release_is_kept(release):
    lost = losses(json.loads(release.read_text("utf-8")), surface.surface())
    assert {loss for loss in lost if not loss.startswith("fastkm.Paths")} == CHANGED_ON_PURPOSE


def test_the_surface_holds_only_what_the_manual_shows():
    names = surface.surface()["names"]
    assert {"fastkm.Coefficients.drift", "fastkm.Run.to_values", "fastkm.Axis.edges"} <= set(names)
    assert not {"fastkm.Run.source", "fastkm.Diagnostic.count"} & set(names)
    assert names["fastkm.wind.Study"] is None


def with_default(parameters, place, default):
    parameters[place] = f"{parameters[place].rpartition(', ')[0]}, {default}"


@pytest.mark.parametrize(
    ("change", "loss"),
    [
        (lambda names, _: names.pop("fastkm.Series.between"), "Series.between is gone"),
        (lambda names, _: names["fastkm.fit"].pop(), "progress is gone"),
        (lambda names, _: names["fastkm.fit"].reverse(), "data has moved"),
        (lambda names, _: with_default(names["fastkm.fit"], 4, 2), "lag has another default"),
        (lambda names, _: names["fastkm.fit"].append("x, KEYWORD_ONLY, required"), "x is new"),
        (lambda _, commands: commands["risk"].pop("--years"), "risk --years has changed"),
        (lambda _, commands: commands["fit"]["--estimator"].pop(), "--estimator has changed"),
        (lambda _, commands: commands.pop("info"), "info is gone"),
    ],
)
def test_a_loss_of_surface_is_seen(change, loss):
    before = surface.surface()
    now = copy.deepcopy(before)
    change(now["names"], now["commands"])
    assert any(loss in found for found in losses(before, now))
