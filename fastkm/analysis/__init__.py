"""Analyses of coefficients and models of any variables, with their errors and checks."""

from fastkm.analysis.checks.coverage import Coverage, held_out_coverage
from fastkm.analysis.checks.fidelity import (
    Comparison,
    Persistence,
    compare_autocorrelation,
    compare_daily_cycle,
    compare_density,
    compare_persistence,
)
from fastkm.analysis.checks.markov import (
    ChapmanKolmogorov,
    chapman_kolmogorov,
    diffusion_by_lag,
    pawula_ratio,
)
from fastkm.analysis.checks.stationarity import Stationarity, stationarity
from fastkm.analysis.equations.discovery import discover
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.jumps import Jumps, jumps
from fastkm.analysis.fields.fixed_points import FixedPoint, fixed_points
from fastkm.analysis.fields.fixed_regions import FixedRegion, fixed_regions
from fastkm.analysis.fields.noise import PrincipalAxes, noise_matrix, principal_axes
from fastkm.analysis.fields.relation import (
    Relation,
    functional_relation,
    major_axis_curve,
    valid_range,
)
from fastkm.analysis.fields.simulation import field_model
from fastkm.analysis.fields.smoothing import kernel_estimate
from fastkm.analysis.fokker_planck import fokker_planck
from fastkm.analysis.intervals.bias import Bias, finite_bin_error, finite_time_error
from fastkm.analysis.intervals.bootstrap import Bootstrap, bootstrap
from fastkm.analysis.intervals.cramer_rao import TransitionErrors, cramer_rao
from fastkm.analysis.intervals.resample import Resample
from fastkm.analysis.partitions import sweep_states
from fastkm.analysis.passage import (
    ClosedClass,
    closed_classes,
    committor,
    passage_times,
)
from fastkm.analysis.selection import BinningChoice, choose_bins
from fastkm.analysis.spectrum import relaxation_times

__all__ = [
    "Bias",
    "BinningChoice",
    "Bootstrap",
    "ChapmanKolmogorov",
    "ClosedClass",
    "Comparison",
    "Coverage",
    "Equation",
    "FixedPoint",
    "FixedRegion",
    "Jumps",
    "Persistence",
    "PrincipalAxes",
    "Relation",
    "Resample",
    "Stationarity",
    "TransitionErrors",
    "bootstrap",
    "chapman_kolmogorov",
    "choose_bins",
    "closed_classes",
    "committor",
    "compare_autocorrelation",
    "compare_daily_cycle",
    "compare_density",
    "compare_persistence",
    "cramer_rao",
    "diffusion_by_lag",
    "discover",
    "field_model",
    "finite_bin_error",
    "finite_time_error",
    "fixed_points",
    "fixed_regions",
    "fokker_planck",
    "functional_relation",
    "held_out_coverage",
    "jumps",
    "kernel_estimate",
    "major_axis_curve",
    "noise_matrix",
    "passage_times",
    "pawula_ratio",
    "principal_axes",
    "relaxation_times",
    "stationarity",
    "sweep_states",
    "valid_range",
]
