"""The cores and the memory that a process may use."""

import resource

import pytest

import fastkm as fk
import models
from _fastkm_kernels import quotas


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/a/b",
            {
                "a/cpu.max": "100000 100000",
                "a/b/cpu.max": "max 100000",
                "a/memory.max": "2000000000",
            },
        ),
        (
            "3:cpu,memory:/",
            {
                "cpu,memory/cpu.cfs_quota_us": "50000",
                "cpu,memory/cpu.cfs_period_us": "100000",
                "cpu,memory/memory.limit_in_bytes": "2000000000",
            },
        ),
    ],
)
def test_the_limits_of_a_control_group(tmp_path, monkeypatch, request, line, files):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(quotas, "ROOT", tmp_path)
    monkeypatch.setattr(quotas, "MEMBERSHIP", tmp_path / "own")
    for cached in quotas._cores, quotas._memory:
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    assert quotas.usable_cores() == 1
    with pytest.raises(fk.InputError, match="GB for this process"):
        models.cycle(2).simulate(6 * 10**8, seed=1).to_states()


def test_a_limit_on_the_address_space(python):
    code = """
import fastkm as fk
try:
    fk.MarkovChain([[1.0]]).simulate(10**9, seed=1).to_states()
except fk.InputError as error:
    print(error)
"""
    limit = resource.RLIMIT_AS, (3 * 10**9,) * 2
    assert "would take 4.0 GB" in python(code, preexec_fn=lambda: resource.setrlimit(*limit))
