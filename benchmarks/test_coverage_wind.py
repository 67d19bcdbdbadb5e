"""How often the intervals of a turbine's report hold."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pandas as pd
import pytest

import sites


def rates(note, measure, site, lengths, seeds):
    """In per cent, with standard errors over the seeds."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for length in lengths:
            found = pd.DataFrame(
                pool.map(partial(measure, site, length), range(seeds)), dtype=float
            )
            cells = (f"{k} {100 * x.mean():.1f} ± {100 * x.sem():.1f}" for k, x in found.items())
            note(f"{site}, {length}: " + " | ".join(cells))
    return found.mean()


@pytest.mark.parametrize("site", sites.SITES)
def test_a_turbines_findings(note, site):
    found = rates(note, sites.findings, site, (sites.YEAR // 4, sites.YEAR), 150)
    assert found["wind_mean"] > 0.85
