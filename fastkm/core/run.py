"""A simulated chain that is sampled only when it is used."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from _fastkm_kernels.draws import draw, key_for
from _fastkm_kernels.protocol import Array, Backend, Key, Stretch
from fastkm.core import backends, checks, export, limits
from fastkm.core.storage import FilePath

if TYPE_CHECKING:
    from fastkm.core.chain import MarkovChain

_BUFFER = 2**22


def first_states(chain: MarkovChain, keys: list[Key]) -> Array:
    """The state that draw 0 of each stream picks from the stationary law."""
    cumulative = np.cumsum(chain.stationary)
    uniforms = [(draw(key, 0) >> 11) / 2**53 for key in keys]
    return np.searchsorted(cumulative / cumulative[-1], uniforms, side="right")


def values_of(chain: MarkovChain, states: Array) -> Array:
    out = np.empty((*states.shape, len(chain.names)))
    flat, rows = states.reshape(-1), out.reshape(states.size, -1)
    for begin in range(0, flat.size, _BUFFER):
        block = slice(begin, begin + _BUFFER)
        np.take(chain.values, flat[block], axis=0, out=rows[block], mode="clip")
    return out


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Run:
    """`steps` states of a chain, fixed by `seed`, `stream` and `start`. See `chain.simulate`.

    The states are the same for every backend, thread count and chunk size, and a shorter run is
    a prefix of a longer one.
    """

    chain: MarkovChain
    steps: int
    _: KW_ONLY
    seed: int
    stream: int
    start: int

    def __init__(
        self,
        chain: MarkovChain,
        steps: int,
        *,
        seed: int,
        stream: int = 0,
        start: int | None = None,
    ) -> None:
        vars(self).update(
            chain=chain,
            steps=checks.whole(steps, "steps", 1, limits.STEPS),
            seed=checks.whole(seed, "seed", 0),
            stream=checks.whole(stream, "stream", 0),
        )
        if start is None:
            start = int(first_states(chain, [self._key])[0])
        vars(self)["start"] = checks.whole(start, "start", 0, chain.states - 1)

    def __len__(self) -> int:
        return self.steps

    @property
    def _key(self) -> Key:
        return key_for(self.seed, self.stream)

    def _backend(self, backend: str, threads: int | None, batch: int) -> Backend:
        return backends.choose(backend, threads, backends.Walks(self.chain._transitions, batch))

    def _fill(self, engine: Backend, out: Array, begin: int = 0, before: int = -1) -> Array:
        """Write the states from position `begin` on. `before` is the one that precedes them."""
        if begin == 0:
            out[0] = self.start
            stretch, rest = Stretch(self._key, 0, self.start, out.size - 1), out[1:]
        else:
            stretch, rest = Stretch(self._key, begin - 1, before, out.size), out
        engine.walk(self.chain._transitions, stretch, rest)
        return out

    def to_states(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """All the state numbers, as int32."""
        limits.check_memory(4 * self.steps, "The states", "Use iter_states, or estimate(run).")
        engine = self._backend(backend, threads, self.steps)
        return self._fill(engine, np.empty(self.steps, np.int32))

    def to_values(self, *, backend: str = "auto", threads: int | None = None) -> Array:
        """All the values, steps x K."""
        size = self.steps * (4 + 8 * len(self.chain.names))
        limits.check_memory(size, "The values", "Use iter_values, or estimate(run).")
        return values_of(self.chain, self.to_states(backend=backend, threads=threads))

    def iter_states(
        self, size: int, *, backend: str = "auto", threads: int | None = None
    ) -> Iterator[Array]:
        """The state numbers in chunks of `size`; the last may be shorter."""
        size = min(checks.whole(size, "size", 1), self.steps)
        limits.check_memory(4 * size, "One chunk", "Use a smaller size.")
        return self._chunks(self._backend(backend, threads, size), size)

    def _chunks(
        self, engine: Backend, size: int, begin: int = 0, before: int = -1
    ) -> Iterator[Array]:
        buffer = size * max(1, _BUFFER // size)  # small chunks could not be cut into segments
        for first in range(begin, self.steps, buffer):
            block = np.empty(min(buffer, self.steps - first), np.int32)
            self._fill(engine, block, first, before)
            before = int(block[-1])
            for at in range(0, block.size, size):
                yield block if size == buffer else block[at : at + size].copy()

    def iter_values(
        self, size: int, *, backend: str = "auto", threads: int | None = None
    ) -> Iterator[Array]:
        """The values in chunks of `size` x K; the last may be shorter."""
        chunks = self.iter_states(size, backend=backend, threads=threads)
        return (values_of(self.chain, states) for states in chunks)

    def write(
        self,
        path: FilePath,
        *,
        overwrite: bool = False,
        checkpoint: FilePath | None = None,
        progress: bool = False,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        """Stream the values to a .npy, .csv or .parquet file, which appears whole or not at all.

        With a `checkpoint` file, the same call resumes an interrupted .npy or .csv.
        """
        export.write_run(self, path, overwrite, checkpoint, progress, backend, threads)

    def __repr__(self) -> str:
        return (
            f"<Run of {self.steps:,} steps from state {self.start}, seed {self.seed}, "
            f"stream {self.stream}, on {self.chain!r}>"
        )
