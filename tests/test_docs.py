"""The code in the README and the manual runs, and their links lead somewhere."""

import inspect
import re

import pytest
from helpers import ROOT

import jaxglm
from jaxglm.cli.main import main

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


def test_the_references_calls_have_the_arguments_of_the_code():
    text = PAGES["docs/reference.md"].read_text(encoding="utf-8")
    owners = (jaxglm, jaxglm.Fit, jaxglm.RatingPlan)
    calls = [call for call in re.findall(r"`(\w+)\(([\w, .]*)\)`", text) if call[0] != "help"]
    assert len(calls) > len(jaxglm.__all__) / 2
    for name, written in calls:
        function = next(getattr(owner, name) for owner in owners if hasattr(owner, name))
        parameters = [
            p
            for p in inspect.signature(function).parameters.values()
            if p.name != "self" and p.kind != p.VAR_KEYWORD
        ]
        shown = re.findall(r"\w+", written)
        assert [p.name for p in parameters if p.name in shown] == shown, name
        assert "..." in written or all(p.name in shown for p in parameters if p.default is p.empty), name


@pytest.mark.parametrize("name", ["Fit", "RatingPlan"])
def test_the_reference_lists_just_the_members_that_a_class_has(name):
    text = PAGES["docs/reference.md"].read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)", re.search(rf"^\| `{name}` \|(.*)", text, re.MULTILINE)[1])
    kind = getattr(jaxglm, name)
    members = {member for member in (*vars(kind), *kind.__annotations__) if not member.startswith("_")}
    assert set(listed) == members - {"result", "tariff"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["docs/tutorial.md", "docs/jobs.md"])
def test_the_job_on_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    jaxglm.simulate_book().to_csv("policies.csv", index=False)
    (job,) = re.findall(r"```toml\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "job.toml").write_text(job)
    assert main(["run", "job.toml"]) == 0
    assert list(tmp_path.glob("*/tariff.xlsx"))


def test_the_family_in_the_architecture_is_the_real_one():
    (shown,) = re.findall(r"```py\n(.*?)```", PAGES["docs/architecture.md"].read_text("utf-8"), re.DOTALL)
    assert (ROOT / "jaxglm" / "families" / "lognormal.py").read_text("utf-8").endswith(shown)
