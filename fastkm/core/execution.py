"""Where a job runs, and whether it shows progress and keeps a checkpoint."""

import copy
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from fastkm.core import cluster
from fastkm.core.checkpoint import Checkpoint, run_identity
from fastkm.core.errors import InputError
from fastkm.core.progress import progress_bar
from fastkm.core.storage import FilePath
from fastkm.core.tally import Job, Tally


@dataclass(frozen=True)
class Execution:
    backend: str
    threads: int | None
    progress: bool
    checkpoint: FilePath | None
    client: Any

    def refuse_run_options(self) -> None:
        if self.checkpoint is not None or self.client is not None:
            raise InputError("checkpoint= and client= apply only to a run or an ensemble.")

    def tally(self, job: Job, settings: Mapping[str, Any]) -> Tally:
        """Carry out a job. `settings` are what else a checkpoint must share with it."""
        tally, file = job.empty(0, 0), None
        if self.checkpoint is not None:
            identity = {"kind of job": "coefficients", **run_identity(job.source), **settings}
            file = Checkpoint(self.checkpoint, identity)
            if saved := file.read():
                tally = job.restored(*saved)
        if self.client is None:
            spans = job.advance(
                tally, job.moves, job.backend(self.backend, self.threads, job.moves)
            )
        else:
            spans = cluster.advance(job, tally, self.client, self.backend, self.threads)
        whole = copy.deepcopy(tally)  # Ctrl-C can strike while the tally itself is half updated
        if file:
            file.write(*whole.contents())
        try:
            with (
                closing(spans),
                progress_bar(job.moves, self.progress, "steps", tally.at) as advance,
            ):
                for moves in spans:
                    advance(moves)
                    if file:
                        whole = copy.deepcopy(tally)
                        if file.is_due():
                            file.write(*whole.contents())
        finally:
            if file:
                file.write(*whole.contents())
        return tally
