"""A spell as one number: `CODES` times its length, plus a bit for each side that a gap hides."""

END_HIDDEN = 1
START_HIDDEN = 2
CODES = 4
