"""For MkDocs: the README is the site's first page, and the examples go with it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    examples = sorted(path for path in (ROOT / "examples").iterdir() if path.is_file())
    readme = (
        (ROOT / "README.md")
        .read_text("utf-8")
        .replace("](docs/", "](")
        .replace("](examples)", "](examples.md)")
    )
    files.append(File.generated(config, "index.md", content=readme))
    sections = [
        f"## {path.name}\n\n```{path.suffix[1:]}\n{path.read_text('utf-8')}```\n" for path in examples
    ]
    files.append(File.generated(config, "examples.md", content="\n".join(["# Examples\n", *sections])))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for path in (ROOT / "examples").iterdir():
        markdown = markdown.replace(
            f"](../examples/{path.name})", f"](examples.md#{path.name.replace('.', '')})"
        )
    # GitHub needs a bar in a table's code to be escaped, and MkDocs would show the backslash.
    return markdown.replace("\\|", "|")
