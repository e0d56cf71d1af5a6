"""Runs each page's `sh` and `python` blocks in order, in a folder of its own, and checks what it shows of their output.

An `output` block is matched letter for letter. A `sample` is matched word by word, and its numbers by value: whole ones
exactly, and others to four digits. In a sample, `~` marks a number that varies by up to 5% between machines, `≤` one
that varies more but keeps under a limit, and a `…` within a line stands for one word, such as a seed or a time.
"""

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
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"
ROUNDING, ROUGHLY = 1e-4, 0.05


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


def shows_sample(printed, sample):
    """Each run of the sample's lines, between lines of "…", must be found after the one before it."""
    lines = printed.splitlines()
    for piece in re.split(r"(?m)^…\n", sample):
        wanted = piece.splitlines()
        places = range(len(lines) - len(wanted) + 1)
        at = next((at for at in places if all(map(same_line, lines[at:], wanted))), None)
        if at is None:
            return False
        lines = lines[at + len(wanted) :]
    return True


def same_line(printed, shown):
    pieces = re.split(f"([~≤]?{NUMBER})", " ".join(shown.split()))
    words, numbers = pieces[::2], pieces[1::2]
    pattern = f"({NUMBER})".join(re.escape(word).replace("…", r"\S+") for word in words)
    found = re.fullmatch(pattern, " ".join(printed.split()))
    return found is not None and all(map(same_number, found.groups(), numbers))


def same_number(printed, shown):
    found, expected = (float(text.lstrip("~≤").replace(",", "")) for text in (printed, shown))
    if shown.startswith("≤"):
        return found <= expected
    tolerance = ROUGHLY if shown.startswith("~") else ROUNDING if "." in shown else 0
    return abs(found - expected) <= tolerance * abs(expected)


def test_an_excerpt_must_have_the_printed_words_in_order():
    assert shows("a 1\nb 2\nc 3\n", "a 1\n…\nc 3\n")
    assert not shows("a 1\nb 2\nc 3\n", "c 3\n…\na 1\n") and not shows("a 1\n", "a 2\n")


PRINTED = "episodes  100,000\ncost  -1.5\nmax risk  0.07325943\np  0.1\nseed  71 of 2\n"


@pytest.mark.parametrize(
    ("sample", "fits"),
    [
        (PRINTED, True),
        ("episodes 100,000\n…\nmax risk 0.0732594\n", True),
        ("max risk ~0.075\n", True),
        ("seed … of 2\n", True),
        ("max risk ≤0.1\n", True),
        ("max risk ≤0.07\n", False),
        ("max risk 0.9\n", False),
        ("max risk 0.0732\n", False),
        ("max risk ~0.08\n", False),
        ("p 0.2\n", False),
        ("cost 1.5\n", False),
        ("episodes 100,001\n", False),
        ("seed … of 3\n", False),
        ("risk 0.07325943\n", False),
        ("episodes 100,000\np 0.1\n", False),
        ("p 0.1\n…\ncost -1.5\n", False),
    ],
)
def test_a_sample_must_have_the_printed_numbers(sample, fits):
    assert shows_sample(PRINTED, sample) == fits


def page_name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=page_name)
def test_the_commands_work(page, need, monkeypatch, request):
    if page.name != "README.md":
        request.getfixturevalue("quick_workers")
    blocks = BLOCK.findall(page.read_text())
    need(*(solver for solver in ("glpk", "ipopt") if any(solver in code for _, code in blocks)))
    shutil.copytree(ROOT / "examples", "psrl_examples")  # An editable installation's copy may be stale.
    monkeypatch.syspath_prepend(Path.cwd())
    printed = ""
    for language, code in blocks:
        if language == "output":
            assert shows(printed, code), printed
        elif language == "sample":
            assert shows_sample(printed, code), printed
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
