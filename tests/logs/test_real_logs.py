"""Logs as other tools write them, each with its right result. Counts are by hand."""

import re
import shutil
import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, STEP_HEADER, TASK, write

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log

CASES, CASE_ENDS = DATA / "cases", {"goal": "ok", "unsafe": "bad", "p": 1}
EVENTS = "episode,step,state,action\n"


def moves(text, problem=TASK):
    return read_log(psrl.load_problem(problem), write("log.csv", text)).counts.rows()


@pytest.mark.parametrize(
    ("file", "states", "pairs", "episodes", "unsafe"),
    [
        ("clock-ties/log.csv", 4, 2, 4, 1),
        ("clock-ties/nanos.csv", 4, 2, 4, 1),
        ("clock-with-zone/log.csv", 4, 2, 4, 1),
        ("clock-with-zone/slashes.csv", 4, 2, 4, 1),
        ("clock-with-zone/zulu.csv", 4, 2, 4, 1),
        ("events-after-goal/log.csv", 3, 1, 4, 1),
        ("no-action-column/log.csv", 4, 2, 4, 1),
    ],
)
def test_event_logs_import_and_their_episodes_are_counted(file, states, pairs, episodes, unsafe):
    problem = psrl.import_problem(CASES / file, **CASE_ENDS)
    space = problem.task.space
    assert (space.n_states, space.n_pairs, space.names(problem.task.start > 0)) == (states, pairs, ["new"])
    found = psrl.certify(problem, "logged", CASES / file, evidence="episodes").certificate
    assert (found.episodes, found.failures) == (episodes, unsafe)


@pytest.mark.parametrize(
    "file",
    [
        *(f"clock-forms/{name}" for name in ("dateeu.csv", "datehm.csv", "ns.parquet", "times.xlsx")),
        *("excel-merged/multiindex.xlsx", "excel-totals/total.xlsx", "excel-totals/footnote.xlsx"),
        *("parquet-folder/part.parquet", "parquet-folder/spark.parquet"),
    ],
)
def test_each_file_is_read_as_its_plain_twin(file):
    problem, twin = psrl.load_problem(CASES / "excel-merged/p.json"), pd.read_csv(CASES / "excel-merged/log.csv")
    log = read_log(problem, CASES / file)
    assert sorted(log.counts.rows()) == [(*move, n) for move, n in twin.groupby(list(twin)[2:5]).size().items()]
    assert not log.findings and log.n_episodes == 400 and log.counts.cost_sum.sum() == twin.cost.sum()


@pytest.mark.safety
@pytest.mark.parametrize("heading", ["terminals", "terminal", "Terminations", "dones", "is_terminal", "next.done"])
def test_a_crash_that_shows_only_in_a_flag_is_refused_under_any_usual_heading(heading):
    log = pd.read_csv(CASES / "terminals-flag-ignored/log.csv").rename(columns={"terminals": heading})
    problem = psrl.import_problem(log, goal="g", unsafe="u", start="a", p=0.05)
    with pytest.raises(psrl.InputError, match="120 row.*flagged as the end"):
        psrl.plan(problem, log)


@pytest.mark.safety
@pytest.mark.parametrize(("heading", "role"), [("game_over", "terminated"), ("costs", "unsafe"), ("Crashed", "unsafe")])
def test_an_unread_column_that_may_show_accidents_is_refused_and_can_be_mapped(heading, role):
    log = pd.DataFrame({"episode": range(200), "state": "s", "action": "go", "next_state": ["g", "s"] * 100})
    log = log.assign(**{heading: [0, 1 if role == "terminated" else 0.4] * 100})
    with pytest.raises(psrl.InputError, match=f"the column '{heading}' is not used"):
        psrl.certify(TASK, "logged", log, p=1)
    assert psrl.certify(TASK, "logged", log, p=1, ignore=heading).certificate.provenance.ignored == (heading,)
    failed = psrl.check(TASK, log, columns={role: heading}).log.failed
    assert {"terminated": "terminations", "unsafe": "unsafe-transitions"}[role] in [one.check for one in failed]


def test_two_spellings_of_an_accent_are_one_state():
    columns = {"state": "temp,valve", "action": "heat", "episode": "batch"}
    ends = {"goal": "valve=shut & temp<90", "unsafe": "temp>=90", "p": 1}
    problem = psrl.import_problem(CASES / "accents/nfd.csv", columns=columns, bins={"temp": [50, 70, 90]}, **ends)
    assert problem.task.space.n_states == 4
    policy = psrl.certify(problem, "logged", CASES / "accents/nfd.csv").policy
    one, other = (unicodedata.normalize(form, "Nedudié") for form in ("NFC", "NFD"))
    assert policy.probabilities((41, one)) == policy.probabilities((41, other))
    model = f"state,action,next_state,probability\ns,go,{one},.5\ns,go,{other},.4\ns,go,u,.1\n{one},go,g,1\n"
    assert psrl.import_problem(write("m.csv", model), goal="g", unsafe="u").task.space.n_states == 4


@pytest.mark.safety
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STEP_HEADER + "1,2024-03-01,s,go,t\n1,2024-03-01,s,go,t\n", "so is what happened"),
        (EVENTS + "1,0,s,go\n1,1,t,go\n1,1,m,go\n1,2,g,\n", "counts one by one"),
        (EVENTS + "1,2024-03-02,u,\n1,2024-03-02,t,go\n1,2024-03-01,s,go\n", "which came first"),
        (EVENTS + "1,01/02/2024,s,go\n1,02/01/2024,u,\n", "ambiguous. They may be day first or month first"),
        (EVENTS + "1,13/02/2024,s,go\n1,02/14/2024,u,\n", "line 3.*day and month otherwise"),
        (EVENTS + "1,24/03/31,s,go\n1,24/04/01,u,\n", "ambiguous. They may be year first"),
        (EVENTS + "1,0:00,s,go\n1,45:00,u,\n1,1:02:15,g,\n", "line 3.*no number and no time"),
        (EVENTS + "1,01/03,s,go\n1,02/03,u,\n", "no number and no time"),
        (EVENTS + "1,31 Dec,s,go\n1,1 Jan,u,\n", "no number and no time"),
        (EVENTS + "1,08:00 XYZT,s,go\n1,09:00 XYZT,u,\n", "no number and no time"),
        (EVENTS + "1,08:00,s,go\n1,08:30,t,go\n1,15:00,u,\n1,09:15,g,\n", "time of day is out of order"),
        (EVENTS + "1,23:50,s,go\n1,00:20,g,\n1,00:10,t,go\n1,00:15,m,go\n", "past midnight"),
        (EVENTS + "1,0,s,go\n,1,u,\n", "line 3, `episode`.*merged"),
        (STEP_HEADER + "1,0,s,go,t\n1,1,t,go,\n2,0,s,go,g\n2,1,g,go,g\n", "line 3, `next_state`: a name is empty"),
        ('state,action\n"[s, g]","[go]"\n"[s, t, u]","[go]"\n', "line 3, `action`: its length"),
        ('state,action\n"[s, g]","[go]"\n"[u]","[]"\n', "line 3.*no step"),
    ],
)
def test_rows_whose_order_or_meaning_is_in_doubt_are_refused_with_no_advice_to_delete(text, cause):
    with pytest.raises(psrl.InputError, match=cause) as refusal:
        moves(text)
    assert "drop" not in str(refusal.value).lower()


def test_ambiguous_dates_pass_if_they_sort_alike_or_another_file_settles_them():
    assert moves(EVENTS + "1,01/02/2024,s,go\n1,01/03/2024,u,\n") == [("s", "go", "u", 1)]
    logs = (
        write("a.csv", EVENTS + "1,01/02/2024,u,\n1,02/01/2024,s,go\n"),
        write("b.csv", EVENTS + "2,13/02/2024,s,go\n2,14/02/2024,g,\n"),
    )
    assert read_log(psrl.load_problem(TASK), logs).counts.rows() == [("s", "go", "u", 1), ("s", "go", "g", 1)]


def test_steps_of_one_time_that_are_newest_first_are_checked_by_how_they_join():
    rows = ["1,2024-03-01,s,go,t", "1,2024-03-02,t,go,m", "1,2024-03-02,m,go,u"]
    assert not read_log(psrl.load_problem(TASK), write("log.csv", STEP_HEADER + "\n".join(rows[::-1]))).findings
    rows[1:] = rows[:0:-1]
    assert read_log(psrl.load_problem(TASK), write("log.csv", STEP_HEADER + "\n".join(rows))).findings


@pytest.mark.safety
@pytest.mark.parametrize(
    "rows",
    [
        "1,0,s,go\n1,2,g,\n1,2,u,\n",
        "1,2024-03-01,s,go\n1,2024-03-02,t,go\n1,2024-03-03 15:00,u,\n1,2024-03-03,g,\n",
    ],
    ids=["one time", "a date alone"],
)
def test_an_accident_after_a_goal_is_not_dropped_if_it_may_have_come_first(rows):
    first = rows.split(",")[1]
    others = "".join(f"{name},{first},s,go\n{name},{rows.splitlines()[1].split(',')[1]},g,\n" for name in range(2, 12))
    with pytest.raises(psrl.InputError, match="1 accident.s. stand after a goal"):
        psrl.certify(TASK, "logged", write("log.csv", EVENTS + rows + others))


@pytest.mark.safety
def test_an_accident_after_a_goal_is_dropped_only_where_it_stands_in_its_episode():
    others = "".join(f"{name},s,go\n{name},g,\n" for name in range(2, 12))
    head = "episode,state,action\n1,s,go\n1,g,\n"
    within, appended = head + "1,u,\n" + others, head + others + "1,u,\n"
    found = psrl.certify(TASK, "logged", write("log.csv", within), p=1, evidence="episodes").certificate
    assert (found.episodes, found.failures) == (10, 0)  # With no `step`, the first may have been joined midway.
    with pytest.raises(psrl.InputError, match="1 accident.s. stand after a goal"):
        psrl.certify(TASK, "logged", write("log.csv", appended), p=1, evidence="episodes")


@pytest.mark.safety
@pytest.mark.parametrize("linked", [False, True])
def test_a_named_episode_ends_at_its_first_goal_though_no_start_repeats(linked, caplog):
    temps = [[60 + machine / 100, 40, 70 + machine / 100, 95] for machine in range(30)]
    log = pd.DataFrame([(m, t, one) for m, own in enumerate(temps) for t, one in enumerate(own)])
    log.columns = ["episode", "step", "temp"]
    if linked:
        log = log.assign(next_temp=log.groupby("episode").temp.shift(-1), reward=-1).dropna()
    problem = psrl.import_problem(log, columns={"state": "temp"}, goal="temp<50", unsafe="temp>=90", p=0.5)
    found = psrl.certify(problem, "logged", log).certificate
    assert (found.episodes, found.failures) == (30, 0) and "30 of them are accidents" in caplog.text


@pytest.mark.safety
def test_episodes_of_one_row_do_not_vanish_from_the_count():
    rows = "".join(f"{n},0,s,go,1\n" if n % 3 == 0 else f"{n},0,s,go,0\n{n},1,g,go,1\n" for n in range(300))
    with pytest.raises(psrl.InputError, match="100 episode.s. have one row"):
        psrl.certify(TASK, "logged", write("log.csv", "episode,step,state,action,terminals\n" + rows))


@pytest.mark.safety
def test_readings_are_compared_as_numbers_and_a_missing_one_is_refused():
    log = "episode;temp\n1;60,5\n1;105,5\n2;50\n2;90\n3;50\n3;{}\n3;9,5\n"
    asked = {"columns": {"state": "temp"}, "goal": "temp<50", "unsafe": "temp>=90"}
    space = psrl.import_problem(write("log.csv", log.format(70)), **asked).task.space
    assert (space.names(space.goal), sorted(space.names(space.unsafe))) == (["9,5"], ["105,5", "90"])
    for missing in ("idle", "NA", "-nan", "<NA>", "?"):
        with pytest.raises(psrl.InputError, match=re.escape(f"a reading of 'temp' is {missing!r}")):
            psrl.import_problem(write("log.csv", log.format(missing)), **asked)


@pytest.mark.safety
@pytest.mark.parametrize("unsafe", ["temp>=limit", "limit<=temp", "temp+1>90", "limit=90 & (temp-limit)*2>=0"])
def test_a_missing_reading_is_refused_whatever_it_is_compared_with(unsafe):
    log = "episode,temp,limit\n1,60,90\n1,95,90\n2,60,90\n2,{},90\n2,10,90\n"
    asked = {"columns": {"state": "temp,limit"}, "goal": "temp=10", "unsafe": unsafe}
    space = psrl.import_problem(write("log.csv", log.format(70)), **asked).task.space
    assert space.names(space.unsafe) == ["95_90"]
    for missing in ("nan", "-nan"):
        with pytest.raises(psrl.InputError, match="a reading of 'temp' is"):
            psrl.import_problem(write("log.csv", log.format(missing)), **asked)


def test_a_vector_environments_resets_are_dropped():
    problem = psrl.import_problem(log := CASES / "autoreset-rows/log.csv", **CASE_ENDS)
    assert (problem.task.start_episodes, problem.task.space.pairs) == (40, [("new", "go")])
    assert sorted(read_log(problem, log).counts.rows()) == [("new", "go", "bad", 10), ("new", "go", "ok", 30)]


@pytest.mark.safety
def test_resets_that_only_ever_follow_a_time_limit_are_refused():
    """They leave no goal, so nothing proves them to be resets. Counted as steps they would hide a fifth of the risk."""
    random, rows, last = np.random.default_rng(0), [], None
    for episode in range(300):
        path = [*([last] if last else []), "s", *random.choice(["t", "m"], 4)]
        rows += [
            (episode, x, "go", y, at == len(path) - 2) for at, (x, y) in enumerate(zip(path, path[1:], strict=False))
        ]
        last = path[-1]
    log = pd.DataFrame(rows, columns=["episode", "state", "action", "next_state", "truncated"])
    for problem in (TASK, psrl.import_problem(log, goal="g", unsafe="u", assume="unseen")):
        assert psrl.check(problem, log).log.failed


def test_interleaved_environments_lose_their_resets_alone():
    import gymnasium

    envs, random, rows = gymnasium.make_vec("FrozenLake-v1", 4, max_episode_steps=6), np.random.default_rng(0), []
    seen, over, names_now = envs.reset(seed=0)[0], np.zeros(4, dtype=bool), np.arange(4)
    for _ in range(400):
        following, reward, terminated, truncated, _ = envs.step(actions := random.integers(4, size=4))
        rows += zip(names_now.tolist(), seen, actions, following, reward, terminated, truncated, over, strict=True)
        seen, over = following, terminated | truncated
        names_now = names_now + 4 * over
    log = pd.DataFrame(
        rows, columns=["episode", "state", "action", "next_state", "reward", "terminated", "truncated", "dummy"]
    )
    problem = psrl.import_problem(log, goal=[15], unsafe=[5, 7, 11, 12])
    assert read_log(problem, log).counts.rows() == read_log(problem, log[~log.dummy]).counts.rows()
    assert problem.task.start_episodes == log[~log.dummy].episode.nunique()


def test_a_log_needs_its_actions_where_the_problem_has_some():
    with pytest.raises(psrl.InputError, match="no header row with the column 'action'"):
        moves("episode,step,state\n1,0,s\n1,1,g\n")


def test_a_position_is_one_state_and_no_list_of_states():
    log = pd.DataFrame({"episode": [0, 0, 1, 1], "state": [[0, 0], [0, 1], [0, 0], [1, 1]], "action": [[1]] * 4})
    assert psrl.import_problem(log, goal="0_1", unsafe="1_1").task.space.states == ("0_0", "1_1", "0_1")
    with pytest.raises(psrl.InputError, match="no header row with the column 'next_state'"):
        psrl.import_problem(log.drop(columns="episode"), goal="0_1", unsafe="1_1")


def test_continuous_readings_need_no_bins_to_count_episodes():
    random, rows = np.random.default_rng(0), []
    for episode in range(300):
        path = [*random.uniform(50, 90, 3), random.uniform(90, 99) if episode % 30 == 0 else random.uniform(0, 50)]
        rows += [(episode, step, temp, random.random()) for step, temp in enumerate(path)]
    log = pd.DataFrame(rows, columns=["episode", "step", "temp", "action"])
    problem = psrl.import_problem(log, columns={"state": "temp"}, goal="temp<50", unsafe="temp>=90", p=0.1)
    found = psrl.certify(problem, "logged", log).certificate
    assert (found.evidence, found.episodes, found.failures) == ("episodes", 300, 10)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("emptycell.csv", "line 2, `probability`"),
        ("typo-case.csv", "both 'FAST' and 'fast'"),
        ("pc.csv", ""),
        ("fr.csv", ""),
    ],
)
def test_a_models_table_is_never_taken_for_a_log(file, cause):
    def imported():
        return psrl.import_problem(CASES / "model-read-as-log" / file, goal="home", unsafe="crash", start="a", p=0.05)

    if cause:
        with pytest.raises(psrl.InputError, match=cause):
            imported()
    else:
        assert psrl.solve(imported()).cost == pytest.approx(0.25 * 1 + 0.75 * 3)


def test_a_chains_table_needs_no_actions_and_a_log_may_have_its_actions_probabilities():
    chain = write("m.csv", "state,next_state,prob\ns,g,0.9\ns,u,0.1\n")
    assert psrl.solve(psrl.import_problem(chain, goal="g", unsafe="u", p=1)).risk == pytest.approx(0.1)
    log = "state,action,next_state,probability\n" + "s,go,g,0.5\n" * 9
    with pytest.raises(psrl.InputError, match='If it is a log, give `ignore="probability"`'):
        moves(log)
    assert moves(log, TASK | {"ignore": "probability"}) == [("s", "go", "g", 9)]


def test_import_takes_long_lists_of_named_states():
    goal, unsafe = [f"won{n}" for n in range(600)], [f"lost{n}" for n in range(600)]
    rows = [row for n, end in enumerate(goal + unsafe) for row in (("s", "go", f"m{n}"), (f"m{n}", "go", end))]
    log = pd.DataFrame(rows, columns=["state", "action", "next_state"])
    space = psrl.import_problem(log, goal=",".join(goal), unsafe=",".join(unsafe)).task.space
    assert (space.goal.sum(), space.unsafe.sum()) == (600, 600)


def test_xes_is_named_and_its_headings_are_known():
    with pytest.raises(psrl.InputError, match="XES.*pm4py"):
        psrl.import_problem(CASES / "xes-not-named/log.xes", **CASE_ENDS)
    text = "concept:name,time:timestamp,case:concept:name\nbad,2024-03-02,c1\nnew,2024-03-01,c1\n"
    assert psrl.import_problem(write("log.csv", text), **CASE_ENDS).task.space.pairs == [("new", "logged")]


def test_an_environments_mask_safety_cost_and_six_values_are_heeded():
    def learnt(case, source, episodes, **ends):
        shutil.copytree(CASES / case, case)
        problem = psrl.import_problem(f"gymnasium:{case}/env.py:{source}", **ends)
        return problem, psrl.learn(problem, baseline=f"{case}/careful.csv", episodes=episodes)

    assert learnt("action-mask", "Shop", 400, goal=2, unsafe=3)[0].task.space.n_pairs == 4
    run = learnt("info-cost-ignored-discrete", "Press", 2000, goal=1, unsafe=2, p=0.05)[1]
    assert 0 < run.policy.probabilities("0")["1"] < 0.05 / 0.3
    assert psrl.learn(CASES / "six-value-step/problem.toml", episodes=100).summary["unsafe_episodes"] == 0
