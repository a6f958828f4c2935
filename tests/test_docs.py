"""The code in the README and the manual runs, and their links lead somewhere."""

import re

import pytest
from helpers import ROOT

import jaxglm

PAGES = {str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.parametrize("name", PAGES)
def test_page(name, small_book, tmp_path, monkeypatch):
    text = PAGES[name].read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxglm.data.simulate.simulate_book", lambda: small_book.copy())
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (PAGES[name].parent / target).exists()


def test_the_reference_lists_every_public_name():
    text = PAGES["docs/reference.md"].read_text(encoding="utf-8")
    assert [name for name in jaxglm.__all__ if not re.search(rf"`{name}[`(]", text)] == []
