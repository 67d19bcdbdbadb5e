"""Fitting a steered chain, or several chains with one driver, to measured series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fastkm.base import checks
from fastkm.base.errors import InputError, naming
from fastkm.base.progress import progress_bar
from fastkm.data import binning
from fastkm.data.series import Series
from fastkm.engine import backends
from fastkm.models.steered.calendar import Calendar
from fastkm.models.steered.calibration import ROUNDS
from fastkm.models.steered.covariate import checked_covariate
from fastkm.models.steered.fit_chain import account_of, fitted_chain
from fastkm.models.steered.fit_followers import FOLLOWER_ROUNDS, Followers, next_levels
from fastkm.models.steered.memories import memories_for
from fastkm.models.steered.model import CoupledChains, SteeredChain
from fastkm.models.steered.records import Common, Record, common_record, refuse_copies
from fastkm.models.steered.sampling import Sampling
from fastkm.models.steered.soundness import announced
from fastkm.models.steered.table import measured_track

_ROUND_STEPS = 7 * 10**6
"""The steps simulated in each round of a calibration: some 130 years of ten-minute data."""
_LARGEST_ANNUAL_SPREAD = 0.25
_MOST_VARIABLES = 3
"""The most variables. Transitions are ordered by one level, which describes more of them poorly."""


def _record_of(data: Any, variables: Any, dt: float | None) -> Record:
    record = Record.of(data, variables, dt)
    if len(record.labels.names) > _MOST_VARIABLES:
        raise InputError(
            "A steered chain takes one to three variables, not "
            f"{checks.listed(record.labels.names)}. Choose some with variables=."
        )
    return record


def checked_annual_spread(annual_spread: float) -> float:
    if not 0 <= checks.finite(annual_spread, "annual_spread") <= _LARGEST_ANNUAL_SPREAD:
        raise InputError(
            f"annual_spread is a share from 0 to {_LARGEST_ANNUAL_SPREAD}, such as 0.045, not "
            f"{annual_spread!r}."
        )
    return float(annual_spread)


def _how_years_differ(covariate: Any, annual_spread: float) -> tuple[Series | None, float]:
    spread = checked_annual_spread(annual_spread)
    return None if covariate is None else checked_covariate(covariate), spread


def _sampling(seed: int, threads: int | None, advance: Callable[[int], object]) -> Sampling:
    seed = checks.whole(seed, "seed", 0)
    return Sampling(seed, backends.thread_count(threads), _ROUND_STEPS, advance)


def fit_steered(
    data: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    memories: Sequence[Any] | None = None,
    gusts: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    covariate: Any = None,
    annual_spread: float = 0.0,
) -> SteeredChain:
    """Fit a chain whose long runs have the data's memory, days and seasons.

    Like `fit`, it keeps the measured transition frequencies, and so the drift and diffusion.

    Parameters
    ----------
    data : data
        One to three variables, none of them circular. They are held in memory.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. `[20, 30]` gives 20 and 30 bins for two variables, and
        `[0.0, 0.5, 2.0]` gives the edges for one.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    memories : list, optional
        The times over which the level is averaged: durations such as "3h", or numbers in the unit
        of the time step. By default 30 minutes, 3 hours and 2 days, but at least 2, 6 and 18
        steps; without a time in seconds, 3, 18 and 288 steps.
    gusts : str or float, optional
        The time over which the size of the draws is averaged. By default 2 hours, or 12 steps.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    covariate : Series, optional
        A longer series that overlaps the data and moves with them, such as a reanalysis of the
        wind. Its first variable shifts each step, and runs take its years in turn. Its clock may be
        off by up to 14 hours.
    annual_spread : float
        The least standard deviation of the first variable's annual means, as a share of its mean.
        A short record cannot show it, so it is an assumption. It needs annual terms.

    Returns
    -------
    SteeredChain
        Its `account` says which cycles and memories the data could not support.
    """
    record = _record_of(data, variables, dt)
    years = _how_years_differ(covariate, annual_spread)
    with progress_bar(ROUNDS, progress, "rounds") as advance:
        sampling = _sampling(seed, threads, advance)
        lengths = memories_for(record, memories, gusts)
        return fitted_chain(record, bins, lengths, sampling, *years)


def _with_followers(
    driver: SteeredChain,
    common: Common,
    names: Sequence[str],
    bins: binning.Bins,
    sampling: Sampling,
) -> CoupledChains:
    mean = common.mean
    cycles = Calendar(driver.account.daily, annual_waves=int(driver.account.annual))
    tables = {}
    accounts = {}
    for name, values in zip(names, common.values, strict=True):
        record = Record(values, mean.labels, mean.begin)
        with naming(name):
            tables[name] = measured_track(record, bins, driver.track.times, sampling.threads)
        accounts[name] = account_of(record, tables[name], cycles)
    levels = map(next_levels, tables.values(), common.values)
    followers = Followers(sampling, mean, driver.track, driver.climate, levels)
    tracks = {}
    for name, values in zip(names, common.values, strict=True):
        with naming(name):
            tracks[name] = followers.track(tables[name], values)
        flaws = followers.flaws(tracks[name], values, mean.labels.names)
        notes = announced(flaws, f"The chain of {name!r}")
        accounts[name] = replace(accounts[name], notes=tuple(notes))
    return CoupledChains(driver, tracks, accounts, common.offsets)


def fit_coupled(
    members: Mapping[str, Any],
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    memories: Sequence[Any] | None = None,
    gusts: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    covariate: Any = None,
    annual_spread: float = 0.0,
) -> CoupledChains:
    """Fit a chain to each of several series that move together, such as the turbines of a park.

    A steered chain of their mean drives them all, so the cost grows in proportion to their number.

    Parameters
    ----------
    members : dict
        Names, and the data of each. They need not report at the same times. Variables are matched
        by name, or else by position, and must be in the same units.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. `[20, 30]` gives 20 and 30 bins for two variables, and
        `[0.0, 0.5, 2.0]` gives the edges for one.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    memories : list, optional
        The times over which the level is averaged: durations such as "3h", or numbers in the unit
        of the time step. By default 30 minutes, 3 hours and 2 days, but at least 2, 6 and 18
        steps; without a time in seconds, 3, 18 and 288 steps.
    gusts : str or float, optional
        The time over which the size of the draws is averaged. By default 2 hours, or 12 steps.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    covariate : Series, optional
        A longer series that overlaps the data and moves with them, such as a reanalysis of the
        wind. Its first variable shifts each step, and runs take its years in turn. Its clock may be
        off by up to 14 hours.
    annual_spread : float
        The least standard deviation of the first variable's annual means, as a share of its mean.
        A short record cannot show it, so it is an assumption. It needs annual terms.

    Returns
    -------
    CoupledChains
    """
    if not isinstance(members, Mapping) or len(members) < 2:
        raise InputError("members must be a dict of two or more names and their series.")
    records = {}
    for name, data in members.items():
        with naming(name):
            records[str(name)] = _record_of(data, variables, dt)
    years = _how_years_differ(covariate, annual_spread)
    common = common_record(records)
    refuse_copies(dict(zip(records, common.values, strict=True)))
    with progress_bar(ROUNDS + FOLLOWER_ROUNDS * len(records), progress, "rounds") as advance:
        sampling = _sampling(seed, threads, advance)
        lengths = memories_for(common.mean, memories, gusts)
        driver = fitted_chain(common.mean, bins, lengths, sampling, *years)
        return _with_followers(driver, common, list(records), bins, sampling)
