"""Files of formats 3 and 4, which lack the review, three settings and three sums."""

from .format_2 import Arrays

LATER_SUMS = ("fading", "tilt", "moved_squares")


def expected_arrays(blanks: Arrays) -> Arrays:
    """Returns blanks for what such a file holds, from the blank arrays of today's format."""
    return {
        name: blank
        for name, blank in blanks.items()
        if not name.startswith(("review/", "setup/log_spread", "setup/to_ties", "setup/latest"))
        and name.rpartition("sums/")[2] not in LATER_SUMS
    }


def migrate(old: Arrays, blanks: Arrays) -> Arrays:
    """Converts the arrays to format 5. Every column is taken to have faded as all the rows have."""
    new = blanks | old
    if "sums/fading" in new and old["size/rows"] > 0:
        new["sums/fading"] = old["sums/presence"] * (old["size/rows_squared"] / old["size/rows"])
    return new
