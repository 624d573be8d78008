"""The examples of the README and the manual. A file that a new example names goes in example_files.py."""

import functools
import re
import shlex
import textwrap
import tomllib
from pathlib import Path

import pytest
from docs.example_files import provide
from matplotlib.figure import Figure
from small_world import SMALL
from typer.main import get_command

import eustace
from eustace.analysis.config import Request, write_table
from eustace.cli.main import build_app
from eustace.model.background import SHIPPED

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
COMMANDS = get_command(build_app()).commands
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```|^((?: {4}[^\n]*\n)+)", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^(?:mpirun -n \w+ |srun )?eustace (.*)", re.MULTILINE)
PLACEHOLDER = re.compile(r"\.\.\.|\[|\b(DATA|DIR\d?|INPUT|FILE|DATE|OLD|NEW|POINTS|GRID)\b")
# The last of a repeated option counts.
SMALLER = {
    "run": "--config small.toml --level 2 --grid 15 --members 2",
    "validate": "--config small.toml --level 2 --folds 2",
    "fit": "--config small.toml --level 2",
    "berkeley": "--jackknife 0 --grid 30",
    "barcast": "--draws 20 --warmup 5 --chains 2 --grid 15",
}


def examples(text):
    """Each Python block, and each `eustace` command of the other blocks, in order."""
    for language, fenced, indented in BLOCK.findall(text):
        if language == "python":
            yield "python", fenced
        else:
            lines = textwrap.dedent(fenced or indented).replace("\\\n", " ")
            yield from (("command", line.partition(" #")[0]) for line in COMMAND.findall(lines))


def runnable(text):
    return [(kind, code) for kind, code in examples(text) if kind == "python" or not PLACEHOLDER.search(code)]


def smaller(function, **settings):
    return functools.wraps(function)(lambda *given, **options: function(*given, **options | settings))


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if runnable(text)])
def test_the_examples_run(page, run_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Other tests look at the pictures, which take most of the time.
    monkeypatch.setattr(Figure, "savefig", lambda _, to, **__: to.touch() if isinstance(to, Path) else None)
    monkeypatch.setattr("eustace.workflows.day.plot_components", lambda *_: None)
    for name, settings in {
        "run": {"config": SMALL, "level": 2, "grid": 15},
        "validate": {"config": SMALL, "level": 2, "folds": 2},
        "Berkeley": {"jackknife": 0},
        "Barcast": {"draws": 20, "warmup": 5, "chains": 2},
    }.items():
        monkeypatch.setattr(eustace, name, smaller(getattr(eustace, name), **settings))
    # The tutorial's anomaly is from the background, which SMALL leaves out.
    write_table(tmp_path / "small.toml", SMALL | ({"background": SHIPPED} if page == "tutorial.md" else {}), "")
    provide(page, "\n".join(code for _, code in runnable(PAGES[page])), tmp_path)
    names, outputs = {"eustace": eustace}, []
    for kind, code in runnable(PAGES[page]):
        if kind == "python":
            exec(compile(code, page, "exec"), names)
            continue
        words = shlex.split(code)
        # Examples that write to one place are alternatives.
        if "--out" in words:
            out = words[words.index("--out") + 1]
            words += ["--out", f"{len(outputs)}-{out}"] * (out in outputs)
            outputs.append(out)
        run_command(*words, *SMALLER.get(words[0], "").split())


@pytest.mark.parametrize("page", PAGES)
def test_every_command_and_option_named_exists(page):
    quoted = re.findall(r"`eustace ([a-z][^`]*)`", PAGES[page])
    for line in quoted + [code for kind, code in examples(PAGES[page]) if kind == "command"]:
        name = line.split()[0]
        if not name.startswith("-"):
            known = {option for each in COMMANDS[name].params for option in (*each.opts, *each.secondary_opts)}
            assert set(re.findall(r"--[a-z][a-z-]*", line)) <= known | {"--help"}, line


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```toml" in text])
def test_the_configurations_are_valid(page):
    for language, fenced, _ in BLOCK.findall(PAGES[page]):
        if language == "toml":
            Request(tomllib.loads(fenced), {}).resolve(365)


def test_the_manual_names_every_public_name_and_dependency():
    assert all(re.search(f"`{name}[(`]", PAGES["python.md"]) for name in eustace.__all__)
    for requirement in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        assert f"`{re.match(r'[A-Za-z0-9-]+', requirement)[0]}`" in PAGES["licences.md"]
