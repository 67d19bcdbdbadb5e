"""Hourly wind whose climate is known, and a turbine in it."""

import numpy as np

import fastkm as fk
import models

YEAR = 8766


def weather(years, seed):
    """With unit variance, and a memory of a day."""
    return models.ornstein_uhlenbeck(years * YEAR, 1, 1.0, 1 / 24, seed)[:, 0]


def wave(years, harmonic):
    return np.cos(2 * np.pi * harmonic * np.arange(years * YEAR) / YEAR)


def hourly(values, start="2000", **labels):
    return fk.Series(values, start=start, dt=3600, **labels)


def turbine(speed, start="2000"):
    power = 2000 * np.clip((speed**3 - 27) / (12**3 - 27), 0, 1)
    labels = {"names": ["speed", "power"], "units": ["m/s", "kW"]}
    return hourly(np.column_stack([speed, power]), start, **labels)


def site(years, seed):
    """A reference whose years differ, and the speed at a site that shares most of its weather."""
    by_year = np.random.default_rng(seed).normal(0, 0.15, years).repeat(YEAR)
    shared = weather(years, seed) + by_year
    own = 0.9 * shared + 0.4 * weather(years, seed + 1000)
    return 6 * np.exp(0.35 * shared), 7 * np.exp(0.35 * own)
