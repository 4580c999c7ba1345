"""What speed.py and accuracy.py share: named sections, each of which prints a Markdown table."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable

Section = Callable[[argparse.Namespace], Iterable[Iterable[str]]]
"""Takes the options, and yields the table's head and then its rows."""

SKIPPED = "not installed: skipped"


def parser_for(description: str, sections: dict[str, Section]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to try the script")
    return parser


def print_tables(parser: argparse.ArgumentParser, sections: dict[str, Section], note: str) -> None:
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in sections]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(sections)}")
    print(note, "These are --quick sizes, whose figures mean nothing." * options.quick)
    for name in options.sections or sections:
        print(f"\n## {name}\n", flush=True)
        began = time.perf_counter()
        for k, cells in enumerate(sections[name](options)):
            cells = [cell.replace("|", r"\|") for cell in cells]
            print(f"| {' | '.join(cells)} |", flush=True)
            if k == 0:
                print("| --- " * len(cells) + "|")
        print(f"\n({name} took {time.perf_counter() - began:.0f} s)", file=sys.stderr, flush=True)
