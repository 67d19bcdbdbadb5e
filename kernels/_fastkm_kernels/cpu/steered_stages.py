"""The stages of a steered step, each for one group of lanes. docs/steered.md defines the symbols.

Those that compute do so on whole vectors. Those that look something up go lane by lane without a
branch, so that the processor overlaps their waits. `first` is the group's first lane.
"""

from typing import Any

from _fastkm_kernels.cpu.simd import INT32, INT64, Memory, Vector, on_vectors, transposed
from _fastkm_kernels.draws import FIRST_MULTIPLIER, SECOND_MULTIPLIER
from _fastkm_kernels.steering import (
    DRAW_BITS,
    GUIDED_BITS,
    LAST_THRESHOLD,
    LEVEL_BITS,
    LOWEST_GUIDED,
    NORMAL_BITS,
    RATE_BITS,
    SIGN_BIT,
    TARGET_BITS,
    TARGET_MASK,
)

GROUP = 16
"""The lanes of a vector, and the steps of a tile: a cache line of int32."""
LANES = 4 * GROUP

# A lane's clocks: the counter of its draws, that counter's increment, the counter of its first
# yearly draw, the four phases of the steering, and its place in `out`.
CLOCKS = 8
COUNTER, GAMMA, YEARLY_COUNTER, PHASE_A, PHASE_B, ERA, PHASE_C, PLACE = range(CLOCKS)
PHASES = slice(PHASE_A, PLACE)

# The lanes' 64-bit numbers lie in `wide`, with `LANES` of each kind together, the clocks first.
_COUNTER = COUNTER * LANES
_GAMMA = GAMMA * LANES
_PHASE_A = PHASE_A * LANES
_PHASE_B = PHASE_B * LANES
_PHASE_C = PHASE_C * LANES
_PLACE = PLACE * LANES
OUTCOME = CLOCKS * LANES  # that of the transition which is being taken
NEW_SEASON = OUTCOME + LANES  # the step in which the lane's next season begins
WIDE_SIZE = NEW_SEASON + LANES

# The lanes' 32-bit numbers lie in `narrow`.
STATE = 0
LEVEL = 1 * LANES
GUST_SUM = 2 * LANES  # H
GUST_MEAN = 3 * LANES  # h
YEARLY = 4 * LANES  # the year's part of the shift, in this season
NOISE = 5 * LANES  # its place in the table, and then e
INDEX = 6 * LANES  # the place of a shift in its table
COVARIATE = 7 * LANES  # its place in the table, and then its part of the shift
DRAW = 8 * LANES  # y, in the form of the record in an outcome
ENTRY = 9 * LANES  # the guide cell, and then the transition
SHIFT_TILE = 10 * LANES  # a row for each step of a tile
PATH_TILE = SHIFT_TILE + GROUP * LANES
SUMS = PATH_TILE + GROUP * LANES  # for each memory: the sums S_k, and then the means m_k

_PASSED_AT_ONCE = 2
"""The transitions passed without a branch. About one lane in 400 has further to go."""


def _mean(total: Vector, rate: Vector) -> Vector:
    """A leaky sum's mean, which is also what it loses in a step.

    The product needs 64 bits. The even lanes and then the odd ones are widened where they lie, as
    that is faster than moving them.
    """
    pairs = total.view(INT64, GROUP // 2)
    even = (pairs << 32 >> 32) * rate.to(INT32)
    odd = (pairs >> 32) * rate.to(INT32)
    in_low_halves = even.shifted_down(RATE_BITS).view(INT32, GROUP)
    in_high_halves = (odd << (32 - RATE_BITS)).view(INT32, GROUP)
    in_turn = [lane + GROUP * (lane % 2) for lane in range(GROUP)]
    return in_low_halves.picked(in_turn, in_high_halves)


def _is_reached(outcome: Vector, y: Vector) -> Vector:
    """Whether a draw has reached a transition's threshold, and so passes it."""
    return outcome.to(INT32).unsigned() <= y.unsigned()


def _ticked(wide: Memory, at: Vector, step: Vector) -> Vector:
    """Return a phase, and advance it by a step."""
    phase = wide[at, GROUP]
    wide[at] = phase + step
    return phase


@on_vectors
def draw(narrow: Memory, wide: Memory, first: Vector) -> None:
    z = wide[first + _COUNTER, GROUP] + wide[first + _GAMMA, GROUP]
    wide[first + _COUNTER] = z
    z = (z ^ z.shifted_down(30)) * FIRST_MULTIPLIER
    z = (z ^ z.shifted_down(27)) * SECOND_MULTIPLIER
    # The last round of the mixing leaves the top bits as they are.
    narrow[first + NOISE] = z.shifted_down(64 - NORMAL_BITS).to(INT32)


@on_vectors
def place_shifts(steering: Any, narrow: Memory, wide: Memory, first: Vector) -> None:
    a = _ticked(wide, first + _PHASE_A, steering.steps[0]).shifted_down(steering.drop_a)
    b = _ticked(wide, first + _PHASE_B, steering.steps[1]).shifted_down(steering.drop_b)
    narrow[first + INDEX] = (a.to(INT32) << steering.width) + b


@on_vectors
def place_covariate(
    steering: Any, cells: Vector, narrow: Memory, wide: Memory, first: Vector
) -> None:
    phase = _ticked(wide, first + _PHASE_C, steering.steps[PHASE_C - PHASE_A])
    place = phase.shifted_down(32) * cells.to(INT32).unsigned()
    narrow[first + COVARIATE] = place.shifted_down(32).to(INT32)


@on_vectors
def look_up(table: Memory, narrow: Memory, places: Vector, results: Vector) -> None:
    for lane in range(GROUP):
        narrow[results + lane] = table[narrow[places + lane].unsigned()].to(INT32)
        narrow.keep_apart()


@on_vectors
def fetch_shifts(shifts: Memory, narrow: Memory, wide: Memory, first: Vector) -> None:
    """Fetch the shifts of a whole tile, where they are listed step by step."""
    by_lane = [shifts[wide[first + _PHASE_A + lane], GROUP] for lane in range(GROUP)]
    for step, row in enumerate(transposed(by_lane)):
        narrow[first + SHIFT_TILE + step * LANES] = row
    wide[first + _PHASE_A] = wide[first + _PHASE_A, GROUP] + GROUP


@on_vectors
def aim(rule: Any, least_spread: Vector, narrow: Memory, first: Vector, step: Vector) -> None:
    """Update the memories, add up y, and find its cell of the guide."""
    level = narrow[first + LEVEL, GROUP]
    pull = level * rule.own_weight
    for k, (rate, weight) in enumerate(zip(rule.rates, rule.weights, strict=True)):
        at = first + SUMS + 2 * k * LANES
        total = narrow[at, GROUP] + level - narrow[at + LANES, GROUP]
        mean = _mean(total, rate)
        narrow[at] = total
        narrow[at + LANES] = mean
        pull = pull + mean * weight
    spread = (narrow[first + GUST_MEAN, GROUP] * rule.gust_weight >> LEVEL_BITS) + rule.spread
    noise = narrow[first + NOISE, GROUP] * spread.at_least(least_spread)
    shift = narrow[step * LANES + first + SHIFT_TILE, GROUP]
    shift = shift + narrow[first + YEARLY, GROUP] + narrow[first + COVARIATE, GROUP]
    y = shift + (noise >> DRAW_BITS) + (pull >> LEVEL_BITS)
    y = y.at_least(-LAST_THRESHOLD - 1).at_most(LAST_THRESHOLD - 1)
    # With the highest target, this is at least every record whose threshold y has reached.
    narrow[first + DRAW] = (y << TARGET_BITS | TARGET_MASK) ^ -SIGN_BIT
    guided = (y - LOWEST_GUIDED).at_least(0).at_most(2**GUIDED_BITS - 1)
    cell = guided << rule.guide_bits >> GUIDED_BITS
    narrow[first + ENTRY] = (narrow[first + STATE, GROUP] << rule.guide_bits) + cell


@on_vectors
def pass_transitions(rule: Any, narrow: Memory, wide: Memory, first: Vector) -> None:
    """From the guide's candidate on, pass a few transitions whose thresholds y has reached."""
    for lane in range(GROUP):
        entry = narrow[first + ENTRY + lane].unsigned()
        y = narrow[first + DRAW + lane]
        for _ in range(_PASSED_AT_ONCE):
            entry = entry + _is_reached(rule.outcomes[entry], y).unsigned()
        narrow[first + ENTRY + lane] = entry.to(INT32)
        wide[first + OUTCOME + lane] = rule.outcomes[entry]
        narrow.keep_apart()


@on_vectors
def look_up_guides(rule: Any, narrow: Memory, first: Vector) -> None:
    for lane in range(GROUP):
        cell = narrow[first + ENTRY + lane].unsigned()
        narrow[first + ENTRY + lane] = rule.guide[cell].unsigned().to(INT32)
        narrow.keep_apart()


@on_vectors
def with_further_to_go(narrow: Memory, wide: Memory, first: Vector) -> Vector:
    """Return a bit for each lane that has more transitions to pass."""
    return _is_reached(wide[first + OUTCOME, GROUP], narrow[first + DRAW, GROUP]).as_bits()


@on_vectors
def take_transitions(
    rule: Any, narrow: Memory, wide: Memory, first: Vector, step: Vector, transitions: Vector
) -> None:
    outcome = wide[first + OUTCOME, GROUP]
    state = outcome.to(INT32) & TARGET_MASK
    gust_and_level = (outcome >> 32).to(INT32)
    narrow[first + STATE] = state
    narrow[first + LEVEL] = gust_and_level << 16 >> 16
    total = (
        narrow[first + GUST_SUM, GROUP] + (gust_and_level >> 16) - narrow[first + GUST_MEAN, GROUP]
    )
    narrow[first + GUST_SUM] = total
    narrow[first + GUST_MEAN] = _mean(total, rule.gust_rate)
    narrow[step * LANES + first + PATH_TILE] = transitions.where(
        narrow[first + ENTRY, GROUP], state
    )


@on_vectors
def write_tile(narrow: Memory, wide: Memory, first: Vector, done: Vector, out: Memory) -> None:
    """Write each lane's steps of a tile contiguously, after the steps that are `done`."""
    by_step = [narrow[first + PATH_TILE + step * LANES, GROUP] for step in range(GROUP)]
    for lane, row in enumerate(transposed(by_step)):
        out[wide[first + _PLACE + lane] + done] = row
