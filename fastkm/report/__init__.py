"""Figures, each drawn on a matplotlib axes, and the HTML report."""

from fastkm.report.field_plots import (
    plot_density,
    plot_diffusion_ellipses,
    plot_drift_arrows,
    plot_lag_dependence,
    plot_map,
    plot_pawula,
    plot_profile,
)
from fastkm.report.model_plots import (
    plot_comparison,
    plot_series,
    plot_state_boxes,
    plot_stationarity,
)
from fastkm.report.risk.report import write_risk_report
from fastkm.report.table.sweep import plot_binning_scores
from fastkm.report.turbine.operation import plot_operation
from fastkm.report.turbine.plots import plot_power_curves, plot_regions, plot_wind_climate
from fastkm.report.turbine.report import write_report

__all__ = [
    "plot_binning_scores",
    "plot_comparison",
    "plot_density",
    "plot_diffusion_ellipses",
    "plot_drift_arrows",
    "plot_lag_dependence",
    "plot_map",
    "plot_operation",
    "plot_pawula",
    "plot_power_curves",
    "plot_profile",
    "plot_regions",
    "plot_series",
    "plot_state_boxes",
    "plot_stationarity",
    "plot_wind_climate",
    "write_report",
    "write_risk_report",
]
