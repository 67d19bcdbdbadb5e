"""The timings of one run of `fastkm bench`, and their file bench.json."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastkm.base import checks, old_formats
from fastkm.base.diagnostics import Diagnostic, Severity, in_per_cent
from fastkm.base.errors import InputError
from fastkm.report.page.tables import EXPORT_VERSION, summary_json

FILE = "bench.json"
USUAL_WORK = "the sample turbine"
BASELINE = "plain"
"""The `backend` of a timing that was made with plain NumPy or Numba."""
MOST_DISAGREEMENT = 0.2
"""The largest slowest / fastest - 1 among the rounds of a timing that counts as steady."""
_TITLES = {"fused run": "coefficients"}


def title_of(task: str) -> str:
    return _TITLES.get(task, task)


@dataclass(frozen=True)
class Timing:
    task: str
    backend: str
    threads: int
    size: int
    seconds: float
    """The median of the warm rounds."""
    startup_seconds: float
    """The extra time of the first call, which compiles or loads compiled code."""
    fastest: float
    slowest: float

    @classmethod
    def stored(cls, entry: Mapping[str, Any]) -> Timing:
        """Read and validate one timing from a bench.json."""
        seconds = checks.positive(entry["seconds"], "seconds")
        return cls(
            task=checks.text(entry["task"], "task"),
            backend=checks.one_of(entry["backend"], "backend", ("cpu", "gpu", BASELINE)),
            threads=checks.whole(entry["threads"], "threads", 1),
            size=checks.whole(entry["size"], "size", 1),
            seconds=seconds,
            startup_seconds=checks.finite(entry["startup_seconds"], "startup_seconds"),
            fastest=checks.positive(entry["fastest"], "fastest"),
            slowest=checks.positive(entry["slowest"], "slowest"),
        )

    @property
    def setup(self) -> str:
        return f"cpu x {self.threads}" if self.backend == "cpu" else self.backend

    @property
    def nanoseconds(self) -> float:
        """The time per step."""
        return self.seconds / self.size * 1e9

    @property
    def disagreement(self) -> float:
        return self.slowest / self.fastest - 1


@dataclass(frozen=True)
class BenchRun:
    timings: Sequence[Timing]
    machine: Mapping[str, str]
    date: str
    work: str
    """The data or model that was timed. This and `date` are empty if a file lacks them."""

    @property
    def tasks(self) -> list[str]:
        return list(dict.fromkeys(timing.task for timing in self.timings))

    def of(self, task: str, backend: str) -> list[Timing]:
        return [t for t in self.timings if (t.task, t.backend) == (task, backend)]

    def scaling(self, task: str) -> list[Timing]:
        """List the CPU's timings by rising thread count, at the largest size that all share."""
        on_cpu = self.of(task, "cpu")
        fewest = min(on_cpu, key=lambda timing: (timing.threads, -timing.size), default=None)
        same_size = (timing for timing in on_cpu if fewest and timing.size == fewest.size)
        return sorted(same_size, key=lambda timing: timing.threads)

    def agreement(self) -> str:
        """Say which results were compared. A disagreement would have stopped the benchmark."""
        if any(timing.backend == "gpu" for timing in self.timings):
            return "The CPU and the GPU gave the same results."
        if len({timing.threads for timing in self.timings if timing.backend == "cpu"}) > 1:
            return "Only the CPU was timed. Its results were the same for each number of threads."
        return "Only the CPU was timed, so no results were compared."

    def crossovers(self) -> dict[str, int | None]:
        """Find for each task the size from which the GPU always beats the CPU, or None."""
        sizes: dict[str, int | None] = {}
        for task in self.tasks:
            for gpu in sorted(self.of(task, "gpu"), key=lambda timing: timing.size):
                rivals = (cpu.seconds for cpu in self.of(task, "cpu") if cpu.size == gpu.size)
                is_ahead = gpu.seconds < min(rivals, default=0)
                sizes[task] = (sizes.get(task) or gpu.size) if is_ahead else None
        return sizes

    def unsteadiness(self) -> list[Diagnostic]:
        """Return a warning if the rounds of any timing disagree."""
        unsteady = [timing for timing in self.timings if timing.disagreement > MOST_DISAGREEMENT]
        if not unsteady:
            return []
        worst = max(unsteady, key=lambda timing: timing.disagreement)
        text = (
            f"In {len(unsteady)} of {len(self.timings)} timings the rounds disagree by more than a "
            f"fifth, and by {in_per_cent(worst.disagreement)} at worst ({title_of(worst.task)}, "
            f"{worst.setup}, {worst.size:,} steps). Other work may have shared the machine, so do "
            "not trust small differences."
        )
        return [Diagnostic("unsteady-timings", Severity.MINOR, text)]

    def to_json(self) -> bytes:
        content = {
            "date": self.date,
            "work": self.work,
            "machine": self.machine,
            "timings": self.timings,
            "gpu_overtakes_at": self.crossovers(),
        }
        return summary_json("bench", content)

    @classmethod
    def _stored(cls, content: Mapping[str, Any]) -> BenchRun:
        checks.one_of(content["format"], "its format", ["fastkm-bench"])
        if content["version"] > EXPORT_VERSION:
            raise InputError("it is from a later fastkm. Upgrade to read it.")
        checks.whole(len(content["timings"]), "its number of timings", 1)
        content = old_formats.upgraded_bench(dict(content))
        return cls(
            timings=[Timing.stored(entry) for entry in content["timings"]],
            machine={name: str(fact) for name, fact in content["machine"].items()},
            date=str(content["date"]),
            work=str(content["work"]),
        )

    @classmethod
    def load(cls, path: Path) -> BenchRun:
        """Load a bench.json, given the file or its folder."""
        file = path / FILE if path.is_dir() else path
        try:
            return cls._stored(json.loads(file.read_bytes()))
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}.") from None
        except KeyError as error:
            raise InputError(f"{file} is not from `fastkm bench`: it has no {error}.") from None
        except (ValueError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{file} cannot be read as a {FILE}: {error}") from None
