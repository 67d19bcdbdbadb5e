"""Races between fastkm and its peers, and the table of ratios that ends a run."""

import timeit

import pytest

import workloads

SECONDS: dict[str, dict[str, tuple[float, int]]] = {}
NOTES: list[str] = []


@pytest.fixture(scope="session")
def chain():
    return workloads.sample_chain()


@pytest.fixture
def race(benchmark):
    """Time one warm contestant. The first of each group is the one that ratios refer to.

    The best round counts, as other load and fresh memory only ever add time, most of all to peers
    that allocate a lot. More rounds find a better best, so a group takes the same number.
    """

    def run(group, name, call, size, rounds=5):
        benchmark.group = group
        benchmark.pedantic(call, rounds=rounds, warmup_rounds=0)
        SECONDS.setdefault(group, {})[name] = benchmark.stats.stats.min, size

    return run


@pytest.fixture
def rivals():
    """Time some warm calls in turn, round after round, so that other load hits all alike."""

    def run(group, calls, rounds=7):
        best = dict.fromkeys(calls, float("inf"))
        for _ in range(rounds + 1):
            for name, call in calls.items():
                best[name] = min(best[name], timeit.timeit(call, number=1))
        first, *others = best
        cells = [f"{name} {best[name] / best[first]:.3g}x" for name in others]
        NOTES.append(f"{group}: " + " | ".join([f"{first} {best[first] * 1e3:.3g} ms", *cells]))

    return run


@pytest.fixture
def note():
    return NOTES.append


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    terminalreporter.section("best ns per step, and time relative to the first in each row")
    for group, results in SECONDS.items():
        rates = {name: seconds / size * 1e9 for name, (seconds, size) in results.items()}
        first, *others = rates
        cells = [f"{name} {rates[name]:.3g} ({rates[name] / rates[first]:.3g}x)" for name in others]
        write(f"{group}: " + " | ".join([f"{first} {rates[first]:.3g}", *cells]))
    for line in NOTES:
        write(line)
