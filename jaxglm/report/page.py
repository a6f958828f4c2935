"""One self-contained HTML page: no scripts, and nothing to fetch."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape

import pandas as pd

from jaxglm.report.plots import plot
from jaxglm.results.sections import Section, as_section, html_body

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430;
  max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: .2em; overflow-wrap: anywhere }
h2 { font-size: 1.25em; margin-top: 1.8em; border-bottom: 1px solid #c8ced6; break-after: avoid }
h3 { font-size: 1em; margin: 1.4em 0 .4em; break-after: avoid }
nav a { margin-right: 1em; color: #1f5fa8; white-space: nowrap }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 9px; border-bottom: 1px solid #e6e9ed; vertical-align: top }
th { background: #f2f4f7; position: sticky; top: 0 }
.table { max-height: 75em; overflow: auto }
.warnings li { background: #fff4e0; border-left: 4px solid #d1581c; padding: .4em .7em; margin: .4em 0 }
.warnings ul { list-style: none; padding: 0 }
.note, summary { color: #566070 }
summary { cursor: pointer; font-size: 13px }
img { width: 850px; max-width: 100%; display: block; margin-top: 1.2em; break-inside: avoid }
.sign td { width: 14em; height: 2.6em; vertical-align: bottom; border-bottom-color: #566070 }
@media print { nav, details { display: none } .table { max-height: none; overflow: visible } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass
class Page:
    """A page that is built chapter by chapter. Every method escapes the text that it is given."""

    title: str
    subtitle: str
    chapters: list[tuple[str, list[str]]] = field(default_factory=list)

    def chapter(self, title: str) -> None:
        self.chapters.append((title, []))

    def _add(self, html: str) -> None:
        self.chapters[-1][1].append(html)

    def note(self, text: str) -> None:
        self._add(f'<p class="note">{escape(text)}</p>')

    def section(self, section: Section, titled: bool = True, style: str = "table") -> None:
        heading = f"<h3>{escape(section.title)}</h3>" if titled else ""
        self._add(f'{heading}<div class="{style}">{html_body(section)}</div>')

    def picture(self, table: pd.DataFrame, with_numbers: bool = True) -> None:
        plot(table).savefig(buffer := io.BytesIO(), format="png", dpi=130)
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        self._add(f'<img src="{source}" alt="{escape(table.attrs["title"])}">')
        if with_numbers:
            numbers = html_body(as_section("", table))
            self._add(f'<details><summary>The numbers</summary><div class="table">{numbers}</div></details>')

    def html(self, order: Sequence[int]) -> str:
        chapters = [(index, *self.chapters[index]) for index in order]
        links = " ".join(f'<a href="#part{index}">{escape(title)}</a>' for index, title, _ in chapters)
        body = (f'<h2 id="part{i}">{escape(title)}</h2>\n' + "\n".join(parts) for i, title, parts in chapters)
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style></head><body>\n"
            f'<h1>{escape(self.title)}</h1><p class="note">{escape(self.subtitle)}</p><nav>{links}</nav>\n'
            + "\n".join(body)
            + "\n</body></html>\n"
        )
