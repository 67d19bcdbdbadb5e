"""Whether the coefficients of a table can be read as those of a diffusion."""

from collections.abc import Iterator

import numpy as np

from fastkm import analysis
from fastkm.base.errors import noting_warnings
from fastkm.data.series import Series
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.report.page.wording import percent
from fastkm.report.turbine.statements import Statement
from fastkm.wind.turbine.findings import LeftOut

_LAG_CHANGE = 0.15
_MARKOV_LEVEL = 0.01


def _by_lag(series: Series, joint: Coefficients, k: int) -> float:
    """The diffusion at lag 2 over that at lag 1."""
    km = estimate(series, [joint.axes[k]], variables=k, lags=[1, 2])
    first, second = analysis.diffusion_by_lag(km)[:, 0]
    return float(second / first) if first else 1.0


def failed_checks(
    series: Series, joint: Coefficients, seed: int, left_out: LeftOut
) -> Iterator[Statement]:
    least = max(_LAG_CHANGE, 5 / np.sqrt(len(series)))
    for k, name in enumerate(series.names):
        with noting_warnings(()):
            ratio = left_out.attempt(f"Lag checks of {name}", lambda k=k: _by_lag(series, joint, k))  # type: ignore[misc]
            found = None
            if not joint.axes[k].circular:
                found = LeftOut().attempt("", lambda k=k: analysis.jumps(series, variables=k))  # type: ignore[misc]
        if ratio and abs(ratio - 1) > least:
            cause = (
                "measurement noise or coarse sampling"
                if ratio < 1
                else "smoothing or a strong drift"
            )
            yield (
                f"The diffusion of {name} depends on the lag.",
                f"Over two steps it is {percent(ratio)} of that over one, as with {cause}. So "
                "these are not the true coefficients, however narrow their bands. Try --equation.",
            )
        if found and found.found:
            yield f"The variable {name} jumps.", str(found)
    test = left_out.attempt("Markov checks", lambda: analysis.chapman_kolmogorov(series, seed=seed))
    if test and test.p_value <= _MARKOV_LEVEL:
        yield (
            "The data have memory beyond one step.",
            f"The Chapman-Kolmogorov distance is {test.distance:.2g}, where chance gives "
            f"{test.expected:.2g}. Measurement noise or a hidden variable does that.",
        )
