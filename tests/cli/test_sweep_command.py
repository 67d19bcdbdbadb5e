"""`fastkm sweep`."""

import pandas as pd

from fastkm import wind


def test_bins_and_states(cli, tmp_path):
    columns = ("--column", "Ws_avg", "--column", "P_avg")
    result = cli(
        "sweep", wind.sample_path(), *columns, "--bins", "10:30:10", "--bins", "5,9", "--out", "a"
    )
    table = pd.read_csv(tmp_path / "a/sweep.csv", index_col=0)
    assert list(table.index) == ["10x5", "10x9", "20x5", "20x9", "30x5", "30x9"]
    assert f"for the drift: {table['drift_choice'].idxmax()} bins" in result.stdout
    cli("sweep", wind.sample_path(), *columns, "--states", "--bins", "4,8", "--out", "a")
    assert "transition_coverage" in pd.read_csv(tmp_path / "a/sweep.csv")
    assert (tmp_path / "a/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "range 9:3" in cli("sweep", "x.csv", "--bins", "9:3", status=2).stderr
