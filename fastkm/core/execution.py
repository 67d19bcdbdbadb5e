"""Where and how a run is carried out. None of it changes the states."""

from dataclasses import dataclass

from fastkm.core.tally import Job, Tally


@dataclass(frozen=True)
class Execution:
    backend: str = "auto"
    threads: int | None = None

    def tally(self, job: Job) -> Tally:
        tally = job.empty(0, job.run.start)
        for _ in job.advance(tally, job.moves, job.backend(self.backend, self.threads, job.moves)):
            pass
        return tally
