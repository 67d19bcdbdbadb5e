"""Sources with short blocks, or that stop half way, for what would otherwise need long runs."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

import fastkm as fk
from _fastkm_kernels.protocol import Outputs, Start
from fastkm.engine.measured import Measured
from fastkm.engine.runs import Runs
from fastkm.engine.sources import as_source
from fastkm.models.langevin.batches import LangevinRuns


def walker_of(chain):
    start = 0 if isinstance(chain, fk.MarkovChain) else None  # it may have no stationary law
    return as_source(chain.simulate(1, seed=0, start=start)).walker


def walked(backend, chain, key, row, state, steps, counts=None):
    """The states that a backend gives after one of a plain chain, from any key and row."""
    start = Start(np.array([key], np.uint64), row, np.array([[state]]))
    path = np.zeros((1, 1, 1 + steps), np.int32)
    backend.walk(walker_of(chain).kernel_model, start, steps, Outputs(path, counts))
    return path[0, 0, 1:]


def _like(data, source):
    """A run stays a run, so that it keeps its methods."""
    if not isinstance(data, fk.Run | fk.Ensemble):
        return source
    run = copy.copy(data)
    vars(run)["_runs"] = source
    return run


def in_chunks(data, rows):
    return _like(data, replace(as_source(data), chunk_rows=rows))


@dataclass
class Log:
    """The blocks that a source has served. After `stop_after` of them it hears Ctrl-C, once."""

    stop_after: int | None = None
    sizes: list = field(default_factory=list)

    def served(self, chunks):
        for chunk, cursor in chunks:
            if len(self.sizes) == self.stop_after:
                self.stop_after = None
                raise KeyboardInterrupt
            self.sizes.append(chunk.size)
            yield chunk, cursor


@dataclass(frozen=True, eq=False, kw_only=True)
class _LoggedRuns(Runs):
    log: Log

    def chunks(self, *arguments):
        return self.log.served(super().chunks(*arguments))


@dataclass(frozen=True, eq=False, kw_only=True)
class _LoggedLangevinRuns(_LoggedRuns, LangevinRuns):
    def map_chunks(self, cursor, stop, needs, backend, reduce):
        def logging(chunk):
            if chunk.unstored:
                list(self.log.served([(chunk, None)]))
            return reduce(chunk)

        return super().map_chunks(cursor, stop, needs, backend, logging)


@dataclass(frozen=True, eq=False, kw_only=True)
class _LoggedData(Measured):
    log: Log

    def chunks(self, *arguments):
        return self.log.served(super().chunks(*arguments))


def logged(data, log):
    source = as_source(data)
    kind = {Runs: _LoggedRuns, LangevinRuns: _LoggedLangevinRuns}.get(type(source), _LoggedData)
    fields = {
        name: getattr(source, name)
        for name, field in source.__dataclass_fields__.items()
        if field.init
    }
    return _like(data, kind(**fields, log=log))


def interrupted(data, after):
    return logged(data, Log(stop_after=after))
