import numpy as np
from matplotlib.figure import Figure

import fastkm as fk
from fastkm import report


def test_a_dollar_is_not_mathematics():
    series = fk.Series(np.random.default_rng(0).random((500, 2)), names=["$a$", "$\\oops{$"])
    ax = Figure().subplots()
    report.plot_map(ax, fk.estimate(series, 3), "drift", 1)
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == "$a$"
    assert not ax.xaxis.label.get_parse_math()
