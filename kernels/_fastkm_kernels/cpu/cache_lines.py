"""The size of a cache line, to which the kernels' tables and segments are fitted."""

LINE_BYTES = 64
INT32S_IN_A_LINE = LINE_BYTES // 4
DOUBLES_IN_A_LINE = LINE_BYTES // 8


def in_odd_lines(states: int) -> int:
    """The most int32 states, up to this many, that fill an odd number of cache lines.

    Lanes that write so far apart stay out of each other's cache sets.
    """
    return states - (states - INT32S_IN_A_LINE) % (2 * INT32S_IN_A_LINE)
