import gzip
from pathlib import Path

import numpy as np
import pytest
from helpers import MANY, shipped, without_model, write

import psrl_pyomo as psrl
from psrl_pyomo import storage as text

PAPER = shipped("paper")
MOVES, COSTS = PAPER["transitions"], PAPER["costs"]
EXPLICIT = {"safe_actions": None, "proxy": None}

PROBLEMS = {
    "row sum": (
        {"transitions": [["1", "1", "2", 0.8], *MOVES[1:]]},
        "state '1', action '1' (`transitions` row 1) sum to 0.9",
    ),
    "rare outcome left out": ({"transitions": [["1", "1", "2", 0.899], *MOVES[1:]]}, "sum to 0.999"),
    "negative": ({"transitions": [["1", "1", "2", 1.1], ["1", "1", "3", -0.1], *MOVES[2:]]}, "probability 1.1"),
    "NaN": ({"transitions": [["1", "1", "2", float("nan")], *MOVES[1:]]}, "row 1 ('1', '1', '2'): NaN"),
    "NaN cost": ({"costs": [["1", "1", float("inf")]]}, "`costs` row 1"),
    "NaN p": ({"p": float("nan")}, "`p`"),
    "row twice": ({"transitions": [*MOVES, MOVES[-1]]}, "row 12: ('3', '2', '5') is listed twice"),
    "cost twice": ({"costs": [*COSTS, COSTS[0]]}, "listed twice"),
    "short row": ({"transitions": [["1", "1", "2"], *MOVES[1:]]}, "row 1"),
    "name that is a list": ({"transitions": [[["1"], "1", "2", 0.9], *MOVES[1:]]}, "is not a name"),
    "unknown start": ({"start": "9"}, "unknown state '9'"),
    "start at the goal": ({"start": "5"}, "start state '5'"),
    "start short of 1": ({"start": {"1": 0.5, "2": 0.2}}, "sum to 0.7"),
    "unknown action": ({"costs": [["1", "9", 1]]}, "has no action '9'"),
    "goal and unsafe": ({"goal": ["5", "4"]}, "'4' is listed as both"),
    "goal twice": ({"goal": ["5", 5]}, "listed twice in `goal`"),
    "no action": ({"transitions": [*MOVES[:-1], ["3", "2", "6", 1]]}, "living state '6' has no action"),
    "misspelt key": ({"unsafe": None, "unsave": ["4"]}, "unknown key 'unsave'. Did you mean 'unsafe'?"),
    "misspelt inner key": ({"environment": {"id": "x", "arg": {}}}, "Did you mean 'args'?"),
    "missing key": ({"p": None}, "'p' is missing"),
    "p above 1": ({"p": 50}, "from 0 to 1"),
    "p as true": ({"p": True}, "`p`"),
    "delta": ({"delta": 0}, "delta"),
    "newer format": ({"format": 3}, "Upgrade"),
    "unsafe baseline": (EXPLICIT | {"baseline": [[x, "1", 1] for x in "123"]}, "baseline is unsafe"),
    "unsafe safe action": ({"safe_actions": {"2": "1", "3": "2"}}, "safe action '1' at state '2'"),
    "understated baseline risk": ({"baseline_risk": 0.01}, "baseline_risk is 0.01"),
    "baseline with a gap": (EXPLICIT | {"baseline": [["1", "1", 1]]}, "no row for state '2', '3'"),
    "too little mixing": ({"mixing": 0.5}, "mixing is 0.5"),
    "model outside support": ({"support": [["1", "1", "2"]]}, "outside `support`"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_bad_problem_gets_one_message_naming_the_file_and_the_cause(name, cli):
    changes, cause = PROBLEMS[name]
    path = write("bad.json", shipped("paper", **changes))
    for command in (["check", path], ["learn", path, "--out", "run"]):
        message = cli(*command, status=2).stderr
        assert message.startswith("error: bad.json") and message.count("\n") == 1
        assert cause in message
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not valid JSON"),
        (b"[1]", "object"),
        (b'{"p": 0.1, "p": 0.9}', "'p' is listed twice"),
        (b"[" * 100_000, "nested"),
        (b'{"a":' * 40 + b"1" + b"}" * 40, "nested"),
        (b"PK\x03\x04", "workbook"),
        (b"\x81\x8d\xff", "encoding"),
        (gzip.compress(b"{}" * 99)[:-9], "cannot be read"),
        (gzip.compress(b" " * 3 * 2**20), "larger than"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_not_problems(content, cause, cli, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 2**20)
    Path("bad.json").write_bytes(content)
    assert cause in cli("check", "bad.json", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve papr", "Did you mean 'paper'"),
        ("solve .", "cannot be read"),
        ("solve paper --policy . --overwrite", "ordinary file"),
        ("solve paper --p 2", "from 0 to 1"),
        ("solve paper --p nan", "from 0 to 1"),
        ("solve hidden.json", "no `transitions`"),
        ("solve paper --config bad.toml", "Did you mean 'replan'"),
        ("solve paper --config option.toml", "HiGHS refuses the option"),
        ("solve paper --customize nothing.py:edit", "no such file"),
        ("solve paper --customize edit.py:edit", "KeyError"),
        ("solve paper --route fast", "route"),
        ("learn paper --algorithm erpsrl", "Did you mean 'er-psrl'"),
        ("learn paper --episodes 0", "episodes is 0"),
        ("learn paper --seed -1", "seed is -1"),
        ("learn paper --replan 0.9", "factor above 1"),
        ("learn paper --bonus-scale -1", "--bonus-scale is"),
        ("learn paper --algorithm er-psrl --nlp-solver highs", "cannot solve"),
        ("learn paper --out hidden.json", "is a file"),
        ("learn no-limit.json --algorithm psrl", "t_max"),
        ("plan paper --log hidden.json", "cannot be read as JSON Lines"),
        ("plan paper --log edit.py", "no header row"),
        ("plan paper --log LOG --column stat=x", "Did you mean 'state'"),
        ("plan ledge --log LOG", "line 2: unknown state '1'"),
        ("evaluate paper hidden.json", "unknown key"),
        ("verify hidden.json", "unknown key"),
        ("export paper --model extended --out m.lp", "needs counts"),
        ("export paper --out m.txt", ".lp"),
        ("import LOG --out p.json", "--goal and --unsafe"),
        ("import gymnasium:CartPole-v1 --out p.json", "not discrete"),
        ("import gymnasium:Nothing-v1 --out p.json", "could not be made"),
        ("bench slow --out results", "quick"),
    ],
)
def test_bad_arguments(arguments, cause, cli):
    write("hidden.json", without_model(PAPER))
    write("no-limit.json", shipped("second-chance", t_max=None))
    write("bad.toml", "[learning]\nre_plan = 2\n")
    write("option.toml", "[solvers.options.highs]\nspeed = 11\n")
    write("edit.py", "def edit(model):\n    model.gamma['9', '9'].setub(0)\n")
    assert cause in cli(*(MANY if word == "LOG" else word for word in arguments.split()), status=2).stderr


@pytest.mark.parametrize(
    "arguments",
    [
        "solve paper --policy kept.json",
        "plan paper --log LOG --policy new.json --certificate kept.json",
        "certify paper baseline --log LOG --certificate kept.json",
        "import LOG --goal 5 --unsafe 4 --out kept.json",
        "export paper --out kept.lp",
        "sweep paper --out kept.csv",
    ],
)
def test_nothing_is_overwritten_unasked(arguments, cli):
    words = [MANY if word == "LOG" else word for word in arguments.split()]
    kept = Path(write(words[-1], "precious"))
    assert "--overwrite" in cli(*words, status=2).stderr
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [(kept.name, "precious")]
    cli(*words, "--overwrite")
    assert kept.read_text() != "precious"


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: psrl.evaluate("paper", psrl.check("paper")),
        lambda: psrl.evaluate("paper", {"1": {"1": 1}}),
        lambda: psrl.verify(None),
        lambda: psrl.plan("paper", [("1", "1", "2")]),
        lambda: psrl.import_problem(object()),
        lambda: psrl.Counts.from_rows(psrl.load_problem("paper").task.space, [("1", "1", "2")]),
        lambda: psrl.Policy.from_tables(psrl.load_problem("paper"), {}),
        lambda: psrl.sweep("paper", points=np.linspace(0, 1, 3)),
        lambda: psrl.learn("paper", 1000),
    ],
)
def test_mistakes_in_python_are_input_errors(mistake):
    with pytest.raises(psrl.InputError):
        mistake()


def test_numpy_numbers_are_numbers():
    run = psrl.learn("paper", episodes=np.int64(300), seed=np.int64(1), replan=np.float64(1.5), p=np.float32(0.5))
    assert run.summary["episodes"] == 300 and psrl.verify(run.certificate).holds


def test_a_missing_column_is_named_as_the_user_gave_it_beside_the_likely_header(cli):
    log = write("log.csv", "Kiln export;;;\nVon;Aktion;Nach;Kosten in EUR\n1;1;2;3\n")
    assert "'Von', 'Aktion'" in cli("plan", "paper", "--log", log, status=2).stderr
    mapped = [f"--column={pair}" for pair in ("state=Von", "action=Aktion", "next_state=Nach", "cost=Kosten")]
    assert "the column 'Kosten'" in cli("plan", "paper", "--log", log, *mapped, status=2).stderr
