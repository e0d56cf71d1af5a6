"""Logs in the forms that people keep them. Each must give what its plain CSV gives."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import plant
import polars as pl
import pyarrow as pa
import pytest
from helpers import STEP_HEADER, TASK, frequencies, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.writing import certificate_document
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.mdp.portable.readings import plain

ENDS = {"goal": "done", "unsafe": "trip", "p": 0.3, "assume": "unseen"}


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    plant.write_log(1500, path := tmp_path_factory.mktemp("plant") / "plain.csv")
    frame = pd.read_csv(path)
    frame = frame[frame.episode < frame.episode.max()]
    frame.to_csv(path, index=False)
    return frame, psrl.import_problem(path, **ENDS), path


def certified(problem, log):
    return certificate_document(psrl.certify(problem, frequencies(problem, log), log, p=1).certificate)


def workbook(frame):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this export"])
    sheet = book.create_sheet("Batches")
    for row in (["Plant log"], [], [None, *frame.columns], *map(list, frame.itertuples()), []):
        sheet.append(row)
    book.save("log.xlsx")
    return "log.xlsx"


def zipped(frame):
    with zipfile.ZipFile("log.zip", "w") as archive:
        archive.writestr("log.csv", frame.to_csv())
    return "log.zip"


def without_next_state(frame):
    ends = frame.groupby("episode").tail(1)
    ends = ends.assign(step=ends.step + 1, state=ends.next_state, action=None, cost=None)
    return pd.concat([frame, ends]).drop(columns="next_state").sort_values(["episode", "step"])


FORMS = {
    "pandas": lambda frame: frame,
    "an index": lambda frame: frame.set_index(["episode", "step"]),
    "categories": lambda frame: frame.astype({"state": "category", "action": "category", "episode": float}),
    "mixed types": lambda frame: frame.assign(step=[str(n) if n % 2 else n for n in frame.step]),
    "empty rows": lambda frame: frame.reindex([-1, *frame.index]),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "two frames": lambda frame: [frame[:700], frame[700:]],
    "parquet": lambda frame: frame.to_parquet("log.parquet") or "log.parquet",
    "feather": lambda frame: frame.to_feather("log.feather") or "log.feather",
    "workbook": workbook,
    "zip": zipped,
    "no next state": without_next_state,
    "past the goal": lambda frame: pd.concat([frame, frame[frame.next_state == "done"].assign(state="done", step=99)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_problem_and_certificate(form, logged):
    frame, problem, path = logged
    log = FORMS[form](frame)
    drafted = psrl.import_problem(log, **ENDS)
    assert drafted.task.space.matches(problem.task.space) and drafted.task.start_episodes == problem.task.start_episodes
    assert certified(problem, log) == certified(problem, path)
    assert read_log(problem, log).counts.mean_costs == approx(read_log(problem, path).counts.mean_costs, nan_ok=True)


def test_check_takes_counts_and_times_serve_as_steps(logged):
    frame, problem, path = logged
    assert psrl.check(problem, read_log(problem, path).counts).log.steps == len(frame)
    timed = frame.assign(step=pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(len(frame)), "min"))
    timed.to_csv("timed.csv")
    for log in (timed[::-1], "timed.csv"):
        assert certified(problem, log)["risk_bound"] == certified(problem, path)["risk_bound"]


@pytest.mark.safety
def test_one_log_in_two_forms_is_refused(logged):
    frame, problem, path = logged
    bare = frame[["state", "action", "next_state"]]
    bare.to_csv("bare.csv")
    for logs, cause in (([path, frame], "repeated from"), (["bare.csv", bare], "the same"), ([bare, bare], "the same")):
        with pytest.raises(psrl.InputError, match=cause):
            psrl.check(problem, logs)


def test_faults_name_the_sheet_or_the_row(logged):
    frame, problem, _ = logged
    broken = frame.copy()
    broken.loc[5, "action"] = None
    for log, place in ((broken, "the DataFrame, row 5, `action`"), (workbook(broken), "'Batches', row 9, `action`")):
        with pytest.raises(psrl.InputError, match=place):
            psrl.check(problem, log)
    with pd.ExcelWriter("two.xlsx") as book:
        frame[:700].to_excel(book, sheet_name="May"), frame[700:].to_excel(book, sheet_name="June")
    with pytest.raises(psrl.InputError, match="'May', 'June'.*two.xlsx#May"):
        psrl.check(problem, "two.xlsx")
    assert psrl.check(problem, ["two.xlsx#May", "two.xlsx#June"]).log.steps == len(frame)


CHANGES = {
    "plain": lambda text: text,
    "quoted": lambda text: text.replace("gentle", '"gentle"'),
    "spaces": lambda text: text.replace(",", ", "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "an empty line and a comment": lambda text: text.replace("\n50,0,", "\n\n# shift 2\n50,0,"),
    "a cell of two lines": lambda text: text.replace("\n", ",\n").replace(",\n50,0,", ',"a\nb"\n50,0,'),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_dialect_gives_the_same_counts_and_keeps_the_line(change, logged):
    _, problem, path = logged
    text, expected = CHANGES[change](path.read_text()), read_log(problem, path).counts
    found = read_log(problem, write("log.csv", text)).counts
    assert found.rows() == expected.rows() and found.cost_sum == approx(expected.cost_sum)
    at = text.rindex("gentle", 0, len(text) - 4000)
    with pytest.raises(psrl.InputError, match=f"line {text[:at].count(chr(10)) + 1}:.*no action 'gently'"):
        read_log(problem, write("log.csv", text[:at] + "gently" + text[at + 6 :]))


def oven(episodes=600):
    """`heat` from 20 degrees overshoots one time in ten."""
    random, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        action = ("warm", "heat")[episode % 2]
        hot = action == "heat" and random.random() < 0.1
        rows.append([episode, 0, random.uniform(15, 25), False, action, -(3 - 2 * (action == "heat"))])
        rows.append([episode, 1, random.uniform(90, 99) if hot else random.uniform(50, 89), True, None, None])
    return pd.DataFrame(rows, columns=["Batch", "step", "temp", "door", "action", "reward"])


OVEN = {"columns": {"state": "temp,door", "episode": "Batch"}, "bins": {"temp": [50, 90]}, "p": 0.1}


def test_columns_and_bins_are_given_once_and_the_policy_takes_raw_readings(cli):
    oven().to_csv("oven.csv")
    mapping = ["--column", "state=temp,door", "--column", "episode=Batch", "--bin", "temp=50,90", "--start", "..50_0"]
    cli("import", "oven.csv", *mapping, "--goal", "door=1", "--unsafe", "temp>=90", "--p", "10%", "--out", "oven.json")
    space = psrl.load_problem("oven.json").task.space
    assert (space.names(space.goal), space.names(space.unsafe)) == (["50..90_1"], ["90.._1"])
    found = cli("plan", "oven.json", "--log", "oven.csv", "--policy", "policy.csv", "--certificate", "c.json")
    assert 1 < found["estimated_cost"] < 3 and cli("verify", "c.json", "--problem", "oven.json")["holds"]
    for policy in (psrl.load_policy("policy.csv", "oven.json"), psrl.load_certificate("c.json").policy):
        for reading in ({"door": False, "Temp": 21.5, "other": 1}, (21.5, 0), np.array([3.0, 0]), oven().iloc[0]):
            assert policy.probabilities(reading) == policy.probabilities("..50_0") and policy.controller().act(reading)
    with pytest.raises(psrl.InputError, match="is nan"):
        policy.controller().act((np.nan, 0))
    write("moved.json", Path("oven.json").read_text().replace("[50.0, 90.0]", "[50.0, 95.0]"))
    assert not psrl.verify("c.json", "moved.json").holds


@pytest.mark.safety
@pytest.mark.parametrize("unsafe", ["temp>=85", "temp>90", "temp<=50", "90<=temp", "temp+5>=90", "2", "2_1"])
def test_an_unsafe_region_that_cuts_through_a_bin_is_refused(unsafe):
    with pytest.raises(psrl.InputError, match="cut through a bin|is not in the log"):
        psrl.import_problem(oven(20), goal="door=1", unsafe=unsafe, **OVEN)


@pytest.mark.safety
def test_two_states_are_never_merged_by_joining_their_columns():
    frame = pd.DataFrame({"episode": 1, "step": [0, 1], "a": ["x_y", "x"], "b": ["z", "y_z"], "action": "go"})
    with pytest.raises(psrl.InputError, match="both be named 'x_y_z'"):
        psrl.import_problem(frame, goal="g", unsafe="u", columns={"state": "a,b"})


@pytest.mark.safety
def test_an_action_with_no_next_row_may_be_an_accident():
    whole = "".join(f"{number},0,s,go\n{number},1,g,\n" for number in range(1, 100))
    with pytest.raises(psrl.InputError, match="have one row.*line 2"):
        psrl.plan(TASK, write("log.csv", "episode,step,state,action\n0,0,s,go\n" + whole))
    log = write("log.csv", "episode,step,state,action\n0,0,s,go\n0,1,t,go\n" + whole)
    assert ("t", "go", "u", 1) in read_log(psrl.load_problem(TASK), log).accepted()[0].rows()


def test_a_reward_on_the_row_of_arrival_goes_to_the_step_before():
    text = "episode,step,state,action,reward\n1,0,s,go,{}\n1,1,t,go,-2\n1,2,g,,-7\n"
    assert (
        np.nansum(
            read_log(psrl.load_problem(TASK), write("log.csv", text.format(""))).counts.mean_costs * [1, 0, 10, 0]
        )
        == 72
    )
    with pytest.raises(psrl.InputError, match="not clear which step"):
        read_log(psrl.load_problem(TASK), write("log.csv", text.format(-1)))


def test_the_rest_of_an_episode_past_a_goal_is_dropped(caplog):
    log = write("log.csv", STEP_HEADER + "1,0,s,go,g\n1,1,g,go,t\n1,2,t,go,u\n2,0,s,go,u\n")
    assert read_log(psrl.load_problem(TASK), log).counts.rows() == [("s", "go", "u", 1), ("s", "go", "g", 1)]
    assert "2 row(s) go on from an episode's end" in caplog.text


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("3", ["3.", "+3", "3.000000000000000000e+00", "np.int64(3)", "np.float32(3.0)", "[3]", "tensor(3)"]),
        ("0_1", ["(0, 1)", "(0,1)", "[0 1]", "[0. 1.]", "(np.int64(0), True)", "array([0, 1], dtype=int32)"]),
    ],
)
def test_a_name_means_the_same_in_every_spelling(name, spellings):
    problem = psrl.load_problem({"start": name, "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {name: ["go"]}})
    frame = pd.DataFrame({"state": spellings, "action": "go", "next_state": "g"})
    assert read_log(problem, frame).counts.rows() == [(name, "go", "g", len(spellings))]
    assert psrl.import_problem(frame, goal="g", unsafe="u", start=name, assume="unseen").task.space.n_states == 3
    assert [plain(other) for other in ("007", "1.5", "1.23457E+11")] == ["007", "1.5", "1.23457E+11"]


@pytest.mark.safety
@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("A,0,s,,\nA,1,u,,\n", "no action leads to them"),
        ("A,0,s,go,\nA,1,t,,\nA,2,u,,\n", "no action leads to them"),
        ("A,0,u,,\n", "no action leads to them"),
        ("A,0,s,go,\nA,1,t,go,\nA,2,t,go,1\nB,0,s,go,\nB,1,t,go,\nB,2,t,go,1\n", 'assume="terminations"'),
    ],
)
def test_with_no_next_state_no_accident_is_dropped_unseen(rows, cause):
    whole = [f"{number},0,s,go,\n{number},1,g,,1\n" for number in range(200)]
    log = write("log.csv", "episode,step,state,action,done\n" + "".join([*whole[:100], rows, *whole[100:]]))
    with pytest.raises(psrl.InputError, match=cause):
        psrl.plan(TASK, log)


@pytest.mark.safety
def test_actions_beside_the_states_that_they_led_to_are_refused():
    log = write("log.csv", "episode,step,state,action\n1,0,s,\n1,1,u,go\n2,0,s,\n2,1,t,go\n2,2,g,go\n")
    with pytest.raises(psrl.InputError, match="line 2: episodes begin with a row that has no action"):
        psrl.import_problem(log, goal="g", unsafe="u")


@pytest.mark.safety
@pytest.mark.parametrize("precision", [np.float32, np.float16])
def test_a_short_float_on_an_edge_is_in_the_bin_above(precision):
    keys = {"start": "0..0.9", "goal": ["..0"], "unsafe": ["0.9.."], "p": 0.1, "bins": {"state": [0, 0.9]}}
    problem = psrl.load_problem(keys | {"actions": {"0..0.9": ["go"]}})
    frame = pd.DataFrame({"state": [precision(0.5)], "action": "go", "next_state": [precision(0.9)]})
    assert float(precision(0.9)) < 0.9 and read_log(problem, frame).counts.rows() == [("0..0.9", "go", "0.9..", 1)]
    assert problem.task.space.state_name(precision(0.9)) == "0.9.."


@pytest.mark.safety
def test_a_machines_later_episodes_are_refused_after_a_row_that_rests_at_the_goal():
    log = write("log.csv", "episode,state,action,next_state\nm,t,go,g\nm,g,go,g\nm,s,go,u\nm,s,go,u\n")
    with pytest.raises(psrl.InputError, match="a name is a machine's"):
        psrl.plan(TASK, log)


def test_plan_gives_the_logs_own_cost_beside_its_estimate():
    problem = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {"s": ["cheap", "dear"]}}
    rows = {"episode": range(1000), "state": "s", "action": ["cheap", "dear"] * 500, "next_state": "g"}
    found = psrl.plan(problem, pd.DataFrame(rows | {"cost": [1, 4] * 500}))
    assert (found.estimated_cost, found.logged_cost) == pytest.approx((1, 2.5))
    assert psrl.plan(problem, pd.DataFrame(rows)).logged_cost is None
