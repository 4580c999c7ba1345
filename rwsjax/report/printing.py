"""Lines and tables, as text and as HTML."""

import html
from typing import Any, NamedTuple


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]


class Report(str):
    """Shows as itself at the prompt, and as HTML in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _as_text(section: Any) -> str:
    """Lays out a summary as plain text."""
    if not isinstance(section, Table):
        return "\n".join(map(printable, section))
    rows = [[printable(cell) for cell in row] for row in (section.head, *section.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        row[0].ljust(first)
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths, strict=True))
        for row in rows
    )
    return "\n".join(map(str.rstrip, lines))


def printable(text: str) -> str:
    """Returns text that is safe to print. A level's name may hold a line break, or a terminal's
    control codes."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def _as_html(section: Any) -> str:
    """Lays out a summary as HTML."""
    if not isinstance(section, Table):
        return f"<p>{'<br>'.join(map(_escape, section))}</p>"

    def row(cells: list[str], tag: str) -> str:
        others = "".join(f"<{tag}>{_escape(cell)}</{tag}>" for cell in cells[1:])
        return f'<tr><th style="text-align: left">{_escape(cells[0])}</th>{others}</tr>'

    body = "".join(row(cells, "td") for cells in section.rows)
    return f"<table><thead>{row(section.head, 'th')}</thead><tbody>{body}</tbody></table>"


def _escape(text: str) -> str:
    """Returns text that is safe in HTML, and in a notebook, which would take what lies between two
    dollar signs for mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def report_of(sections: list[Any]) -> Report:
    """Lays out some sections, each of which is a `Table` or a list of lines."""
    text = Report("\n\n".join(map(_as_text, sections)))
    text.html = f"<div>{''.join(map(_as_html, sections))}</div>"
    return text
