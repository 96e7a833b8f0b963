"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import rayrank
from rayrank.cli.main import cli
from rayrank.network.settings import Event, GroupTable, NetworkTable
from rayrank.scenario.keys import Scenario

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OTHER_PAGES = [ROOT / "CONTRIBUTING.md", ROOT / "clusters" / "README.md"]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.name}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S), 1
        )
    ]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(checkout, capsys, code):
    exec(compile(code, "<example>", "exec"), {"__name__": "example"})
    assert bool(capsys.readouterr().out) == ("print(" in code)


def repeatable(output):
    """An output's words, less the figures that vary: clock readings, rounding errors and Ray's."""
    varying = r"[\d.,]*\d(e-\d+)?" if " on Ray" in output else r"[\d.]+(?= s\b)|[\d.]+e-1[3-9]"
    return re.sub(varying, "#", output).split()


@pytest.mark.parametrize("session", blocks("console"))
def test_console_examples_run_and_print_what_is_shown(checkout, session):
    for example in re.split(r"^\$ ", session, flags=re.M)[1:]:
        line, _, shown = example.partition("\n")
        program, *arguments = shlex.split(line, comments=True)
        assert program == "rayrank"
        result = CliRunner().invoke(cli, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        printed = re.sub(r"First run: .*\n", "", result.output)
        assert not shown or repeatable(shown) == repeatable(printed)


@pytest.mark.parametrize(
    "text", [block for block in blocks("toml") if "graph =" in block.values[0]]
)
def test_scenario_examples_run(checkout, text):
    (checkout / "scenario.toml").write_text(text, "utf-8")
    summary = rayrank.emulate("scenario.toml", runtime="sim").summary
    assert summary["error_l1"] <= summary["error_bound"] < 1


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("table", [Scenario, NetworkTable, GroupTable, Event])
def test_every_scenario_key_is_documented(table):
    text = (ROOT / "docs" / "scenarios.md").read_text("utf-8")
    assert [key for key in table.model_fields if not re.search(rf"[`\[]{key}\b", text)] == []
