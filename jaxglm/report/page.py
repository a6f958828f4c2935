"""One self-contained HTML page: no scripts, and nothing to fetch."""

from __future__ import annotations

import base64
import io
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from html import escape

import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxglm.errors import FormulaError, JaxglmError, counted
from jaxglm.report.plots import plot
from jaxglm.results.sections import Section, as_section, html_body

# A longer table would make the page slow to open. The rating plan has all its rows.
MOST_LISTED = 5_000
# A table with more rows is folded away, except in print.
MOST_SHOWN = 30
_DOTS_PER_INCH = 130
_TALLEST_BAR = 40
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430;
  max-width: 1000px; margin: 1em auto; padding: 0 1em }
h1 { font-size: 1.6em; margin: 0; overflow-wrap: anywhere }
h1 + p { margin: 0 0 .3em }
h2 { font-size: 1.25em; margin-top: 1.8em; border-bottom: 1px solid #c8ced6; break-after: avoid }
h2:first-of-type { margin: .6em 0 .4em }
h3 { font-size: 1em; margin: 1.4em 0 .4em; break-after: avoid }
nav a { margin-right: 1em; color: #1f5fa8; white-space: nowrap }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 9px; border-bottom: 1px solid #e6e9ed; vertical-align: top }
th { background: #f2f4f7; position: sticky; top: 0 }
.table { max-height: 75em; overflow: auto }
.warnings li, .alert { background: #fff4e0; border-left: 4px solid #d1581c; padding: .4em .7em;
  margin: .4em 0 }
.alert { display: block; color: inherit; font-weight: 600; padding: .2em .7em }
.warnings ul { list-style: none; padding: 0 }
.note, summary { color: #566070 }
summary { cursor: pointer; font-size: 13px }
figure { margin: 1.2em 0 0; break-inside: avoid }
img { width: 850px; max-width: 100%; display: block }
li { overflow-wrap: anywhere; margin: .3em 0 }
.short { overflow-x: auto; break-inside: avoid }
.short td { white-space: nowrap }
.sign { overflow-x: auto; break-inside: avoid }
.sign td { width: 14em; height: 2.6em; vertical-align: bottom; border-bottom-color: #566070 }
.lead { font-size: 1.1em; font-weight: 600; margin: .3em 0 }
.own { border-left: 4px solid #1f5fa8; padding-left: .7em; white-space: pre-line; overflow-wrap: anywhere }
.panels { display: grid; grid-template-columns: 1fr 1fr; gap: 0 2em; font-size: 13px }
.panels section { min-width: 0 }
.panels h3 { font-size: 15px; margin: .6em 0 .2em; color: #1f5fa8 }
.panels p, .panels li, .panels ul { margin: .15em 0 }
.panels ul { padding-left: 1.1em }
.panels table { width: 100% }
.panels th, .panels td { padding: 1px 6px }
.panels td:first-child { white-space: normal; overflow-wrap: anywhere }
.bars { display: grid; grid: auto auto / auto-flow 1fr; gap: 0 2px; text-align: center; font-size: 11px }
.bars span:nth-child(odd) { align-self: end }
.bars i { display: block; background: #1f5fa8; print-color-adjust: exact }
@media screen and (max-width: 600px) { th, td { padding: 2px 5px } table { font-size: 12px }
  .panels { display: block } }
@media print { body { font-size: 12px; margin: 0 } nav { display: none } table, .panels { font-size: 10px }
  .table, .short { max-height: none; overflow: visible } tr { break-inside: avoid }
  .short td { white-space: normal } th { position: static } th, td { padding: 1px 5px }
  details .table { font-size: 10px; columns: var(--width) }
  details::details-content { content-visibility: visible }
  details:not([open]) summary::after { content: ": unfold before printing, in this browser" }
  @supports selector(::details-content) { summary { display: none } } }
"""
_BLANK_LINE = re.compile(r"\n\s*\n")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass
class Page:
    """A page that is built chapter by chapter. Every method escapes the text that it is given."""

    title: str
    subtitle: str
    chapters: list[tuple[str, list[str]]] = field(default_factory=list)
    # The chapter of the warnings and their number, which the top of the page announces.
    _warnings: tuple[int, int] | None = None

    def chapter(self, title: str) -> None:
        self.chapters.append((title, []))

    def _add(self, html: str) -> None:
        self.chapters[-1][1].append(html)

    def note(self, text: str) -> None:
        self._add(f'<p class="note">{escape(text)}</p>')

    def text(self, text: str) -> None:
        self._add(f"<p>{escape(text)}</p>")

    def lead(self, text: str) -> None:
        self._add(f'<p class="lead">{escape(text)}</p>')

    def authors_notes(self, notes: str | Sequence[str] | None) -> None:
        """Add the user's own paragraphs, if there are any. A blank line starts another."""
        texts = [] if notes is None else [notes] if isinstance(notes, str) else notes
        if not (isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts)):
            raise FormulaError(f"notes= takes text or a list of paragraphs, not {notes!r:.60}.")
        if paragraphs := [each.strip() for text in texts for each in _BLANK_LINE.split(text) if each.strip()]:
            self.heading("The actuary's notes")
            self._add("".join(f'<p class="own">{escape(each)}</p>' for each in paragraphs))

    def heading(self, text: str) -> None:
        self._add(f"<h3>{escape(text)}</h3>")

    def steps(self, texts: Sequence[str]) -> None:
        self._add(f"<ol>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ol>")

    def points(self, texts: Sequence[str], shown: int) -> None:
        """Add a list, of which all but the first so many are folded away."""
        first, rest = ("".join(f"<li>{escape(x)}</li>" for x in xs) for xs in (texts[:shown], texts[shown:]))
        more = f"<details><summary>{len(texts) - shown} more</summary><ul>{rest}</ul></details>"
        self._add(f"<ul>{first}</ul>{more if rest else ''}")

    def bars(self, shares: Mapping[str, float]) -> None:
        """Add a small bar chart of shares, in text and boxes."""
        unit = _TALLEST_BAR / max(shares.values())
        bars = (
            f'<span>{share:.1%} <i style="height:{unit * share:.0f}px"></i></span>'
            f"<span>{escape(name)} </span>"
            for name, share in shares.items()
        )
        self._add(f'<div class="bars">{"".join(bars)}</div>')

    @contextmanager
    def panels(self) -> Iterator[None]:
        """Set the blocks of `column` side by side."""
        self._add('<div class="panels">')
        yield
        self._add("</div>")

    @contextmanager
    def column(self) -> Iterator[None]:
        self._add("<section>")
        yield
        self._add("</section>")

    @contextmanager
    def optional(self) -> Iterator[None]:
        """Run a block that adds to the page. If it is refused, add a note with the reason instead."""
        try:
            yield
        except JaxglmError as error:
            self.note(f"Not shown: {error}")

    def section(self, section: Section, style: str = "table") -> None:
        """Add a table with its title and notes. A long one is folded away, but prints."""
        if section.title:
            self.heading(section.title)
        if style == "warnings":
            self._warnings = len(self.chapters) - 1, len(section.notes)
        if len(section.rows) > MOST_SHOWN:
            self.numbers(replace(section, notes=[]))
            section = replace(section, rows=[])
        self._add(f'<div class="{style}">{html_body(section)}</div>')

    def picture(self, table: pd.DataFrame, with_numbers: bool = True) -> None:
        self.figure(plot(table), table.attrs["title"])
        if with_numbers:
            self.numbers(as_section("", table))

    def figure(self, figure: Figure, title: str) -> None:
        # Left to `savefig`, the layout would cost one more drawing of the whole figure.
        figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        # On flat colours, run lengths take half the default's time, for a file about a tenth larger.
        canvas.print_png(buffer := io.BytesIO(), pil_kwargs={"compress_type": zlib.Z_RLE})
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        self._add(f'<figure><img src="{source}" alt="{escape(title)}"></figure>')

    def numbers(self, section: Section) -> None:
        """Add a table that is folded away until it is asked for, or printed."""
        # In print, a narrow table runs in as many columns as fit.
        columns = zip(*filter(None, [section.header, *section.rows]), strict=True)
        width = sum(max(map(len, column)) + 2 for column in columns)
        style = f' style="--width:{width}ch"' if len(section.rows) > MOST_SHOWN else ""
        self._add(
            f"<details><summary>The numbers: {counted(len(section.rows), 'row')}</summary>"
            f'<div class="table"{style}>{html_body(section)}</div></details>'
        )

    def html(self, order: Sequence[int]) -> str:
        chapters = [(index, *self.chapters[index]) for index in order]
        links = " ".join(f'<a href="#part{index}">{escape(title)}</a>' for index, title, _ in chapters)
        body = (f'<h2 id="part{i}">{escape(title)}</h2>\n' + "\n".join(parts) for i, title, parts in chapters)
        alert = ""
        if self._warnings:
            place, count = self._warnings
            words = f"This report has {counted(count, 'warning')}."
            alert = f'<a class="alert" href="#part{place}">{words}</a>\n'
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style></head><body>\n"
            f'<h1>{escape(self.title)}</h1><p class="note">{escape(self.subtitle)}</p><nav>{links}</nav>\n'
            + alert
            + "\n".join(body)
            + "\n</body></html>\n"
        )
