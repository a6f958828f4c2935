"""Runs the examples of the README and the manual. As a script, it writes their output and pictures anew."""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from helpers import ROOT

import jaxglm
from jaxglm.cli.main import main

PAGES = {str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# The tutorial imports the script that simulates its files.
sys.path.append(str(ROOT / "examples"))
# A block that is run, and any block of output that follows it.
EXAMPLE = re.compile(r"(```(python|toml|console)\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def outputs(text):
    """What each example prints, when they are run in order in the current folder."""
    names = {}
    found = []
    if "```console" in text:
        jaxglm.simulate_book().to_csv("policies.csv", index=False)
    for _, language, code, _ in EXAMPLE.findall(text):
        printed = io.StringIO()
        with (
            contextlib.redirect_stdout(printed),
            pd.option_context("display.width", 110, "display.max_columns", 20),
        ):
            if language == "python":
                exec(code, names)
            elif language == "toml":
                Path("job.toml").write_text(code)
            else:
                for line in code.splitlines():
                    assert main(shlex.split(line)[1:]) == 0
        found.append("".join(f"{line.rstrip()}\n" for line in printed.getvalue().strip("\n").splitlines()))
    return found


def pictures(page):
    """The pictures on a page that its own examples have just drawn."""
    linked = re.findall(r"!\[.*?\]\((.*?\.png)\)", page.read_text("utf-8"))
    return [page.parent / link for link in linked if Path(Path(link).name).exists()]


def update(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter(outputs(text))
        for picture in pictures(page):
            shutil.copy(picture.name, picture)

    def with_output(example):
        output = next(printed)
        return example[1] + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(EXAMPLE.sub(with_output, text), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        update(PAGES[name])
