"""Runs each page's `sh` and `python` blocks in order, in a folder of its own."""

import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from helpers import ROOT, write
from typer.testing import CliRunner

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import app

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PLAIN_COMMAND = re.compile(r"""(?m)^(psrl (?:[^\n'"|<>$*;&\\]|"[^"$\n]*"|'[^'\n]*'|\\\n)*)$""")
BLOCK = re.compile(r"^```(sh|python|output|sample)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_in_shell(code):
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    script = re.sub(r"(?m)^(.*)# exit status (\d)$", r"status=0; \1 || status=$?; test $status = \2", code)
    result = subprocess.run(["bash", "-e", "-c", script], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, f"{code}\n{result.stderr}"
    return result.stdout


def run_here(command):
    result = CliRunner().invoke(
        app, shlex.split(command.replace("\\\n", " "), comments=True)[1:], catch_exceptions=False
    )
    status = re.search(r"# exit status (\d)$", command)
    assert result.exit_code == (int(status[1]) if status else 0), f"{command}\n{result.output}"
    return result.stdout


def run_block(language, code):
    """Starting Python takes longer than most commands, so those that need no shell run in this process."""
    if language == "python":
        with redirect_stdout(io.StringIO()) as printed:
            runpy.run_path(write("block.py", code), run_name="__main__")
        return printed.getvalue()
    pieces = PLAIN_COMMAND.split(code)
    return "".join((run_here if at % 2 else run_in_shell)(piece) for at, piece in enumerate(pieces) if piece.strip())


def shows(printed, excerpt):
    """In an excerpt, a line of "…" stands for any lines."""
    pattern = ".*".join(re.escape(piece.strip()) for piece in excerpt.split("…"))
    return re.search(pattern, printed.replace("\r\n", "\n"), re.DOTALL) is not None


def without_numbers(text):
    """A run's figures and the widths of its columns may differ with the libraries' versions."""
    return re.sub(" +", " ", re.sub(r"-?\d+([,.]\d+)*(e-\d+)?", "0", text))


def test_an_excerpt_must_have_the_printed_words_in_order():
    assert shows("a 1\nb 2\nc 3\n", "a 1\n…\nc 3\n")
    assert not shows("a 1\nb 2\nc 3\n", "c 3\n…\na 1\n") and not shows("a 1\n", "a 2\n")
    assert without_numbers("cost  -1,200.5\n") == without_numbers("cost 3e-09\n") != without_numbers("risk 3\n")


def page_name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=page_name)
def test_the_commands_work(page, need, monkeypatch):
    blocks = BLOCK.findall(page.read_text())
    need(*(solver for solver in ("glpk", "ipopt") if any(solver in code for _, code in blocks)))
    shutil.copytree(ROOT / "examples", "psrl_examples")  # An editable installation's copy may be stale.
    monkeypatch.syspath_prepend(Path.cwd())
    printed = ""
    for language, code in blocks:
        if language == "output":
            assert shows(printed, code), printed
        elif language == "sample":
            assert shows(without_numbers(printed), without_numbers(code)), printed
        else:
            printed = run_block(language, code)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in psrl.__all__ if f"`{name}`" not in text] == []
