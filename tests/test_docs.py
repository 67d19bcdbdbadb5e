"""The manual's examples run, its links and options exist, and the public names are pinned."""

import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

import matplotlib
import pytest
from matplotlib import pyplot

import fastkm as fk
from fastkm.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LONG = {"README.md", "campaigns.md", "conditional.md", "migrating.md", "scale.md", "steered.md"}
with mock.patch.object(sys, "path", list(sys.path)):  # conf.py adds its extensions to the path
    RUN_BY_THE_SITE = runpy.run_path(str(ROOT / "docs/conf.py"))["executed_pages"]
PUBLIC = {
    "fastkm": """Account Accumulator Axis Coefficients CoupledChains Covariate Diagnostic
        Ensemble FastkmWarning FitAccount InputError Langevin Layout MarkovChain Run Series
        Severity SteeredAccount SteeredChain Sweep Trajectories __version__ estimate fit fit_coupled
        fit_steered load read summarize sweep""",
    "fastkm.analysis": """Bias BinningChoice Bootstrap ChapmanKolmogorov ClosedClass Comparison
        Coverage Equation FixedPoint FixedRegion Jumps Persistence PrincipalAxes Relation Resample
        Stationarity TransitionErrors bootstrap chapman_kolmogorov choose_bins closed_classes
        committor compare_autocorrelation compare_daily_cycle compare_density compare_persistence
        cramer_rao diffusion_by_lag discover field_model finite_bin_error finite_time_error
        fixed_points fixed_regions
        fokker_planck functional_relation held_out_coverage jumps kernel_estimate
        major_axis_curve noise_matrix passage_times pawula_ratio principal_axes relaxation_times
        stationarity sweep_states valid_range""",
    "fastkm.stats": """Autocorrelation Battery BatteryUse Combined Correlations Custom Deficit
        Distribution Histogram PassageCounts Passages PhaseMeans Profile Ramps Shortfall SpellCounts
        Spells Summary WindowMeans Windows""",
    "fastkm.wind": """Change Check Curtailment Event Fields LongTerm Operation Outage Outlook
        PowerCurve Regions Risk Shift Study WindClimate Yield analyze classify compare
        drift_zero_curve fit_turbine iec_curve load_sample mode_curve read_park read_turbine risk
        sample_path wind_climate""",
    "fastkm.report": """plot_binning_scores plot_comparison plot_density plot_diffusion_ellipses
        plot_drift_arrows plot_lag_dependence plot_map plot_operation plot_pawula plot_power_curves
        plot_profile plot_regions plot_series plot_state_boxes plot_stationarity plot_wind_climate
        write_report write_risk_report""",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG))
        for page in PAGES
        if blocks(page, "python") and page.stem not in RUN_BY_THE_SITE
    ],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # of dask's cluster
@pytest.mark.usefixtures("undrawn")
def test_examples_run(page, tmp_path, monkeypatch, fit_steered_once):
    """A page's examples share their names, and a warning is an error as in any test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fk, "fit_steered", fit_steered_once)
    matplotlib.use("agg")
    code = "\n".join([*blocks(page, "python"), "finished = True"])
    names = {"__name__": "__main__"}
    try:
        exec(compile(code, f"<the examples of {page.name}>", "exec"), names)
    finally:
        pyplot.close("all")
    assert names["finished"]


def test_the_site_runs_every_tutorial():
    assert {page.stem for page in ROOT.glob("docs/tutorial-*.md")} <= set(RUN_BY_THE_SITE)
    for name in RUN_BY_THE_SITE:
        assert blocks(ROOT / f"docs/{name}.md", "python")


def test_formulas_survive_githubs_markdown():
    """GitHub reads Markdown's escapes and emphasis first, also between dollar signs."""
    for page in PAGES:
        text = re.sub(r"`.*?`", "", prose(page))
        for formula in re.findall(r"\$+([^$]+)\$+", text):
            assert not re.search(r"\\[,;!{}|\\]|[*|<>\n]|[})\]]_", formula), (page, formula)


def test_command_lines_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("fastkm ")]
    for _, name, *arguments in commands:
        main.commands[name].make_context(name, arguments)
    assert len(commands) > 10


def test_links_and_flags_exist():
    flags = {flag for command in main.commands.values() for p in command.params for flag in p.opts}
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert set(re.findall(r"`(--[a-z-]+)", text)) <= flags | {"--help"}, page
        for link in re.findall(r"\w`?\]\(([^)#]+)", prose(page)):
            assert (page.parent / link).exists(), (page, link)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names(name):
    module, reference = importlib.import_module(name), (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(module.__all__) == PUBLIC[name].split()
    for public in module.__all__:
        assert hasattr(module, public)
        assert re.search(rf"`{public}\b", reference), public
