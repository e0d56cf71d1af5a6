"""Logs whose plain reading would give a bound under the true risk. Each is refused, and its sound twin is not."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, unsealed, write

import psrl_pyomo as psrl
from psrl_pyomo.proofs.certificate import Stacks

pytestmark = pytest.mark.safety

CASES = DATA / "cases"
MOVE = ["state", "action", "next_state"]
ENDS = {"goal": "done", "unsafe": "trip", "p": 0.05}


def frame(rows, *more):
    return pd.DataFrame(rows, columns=["episode", "step", *MOVE, *more])


def planned(log, **keys):
    return psrl.plan(psrl.import_problem(log, **ENDS | keys), log)


def one_step_log(episodes=4000):
    """Either action trips in 0.2% of the episodes."""
    random = np.random.default_rng(0)
    fast, trips = random.random((2, episodes)) < [[0.5], [0.002]]
    moves = {"state": "s", "action": np.where(fast, "fast", "slow"), "next_state": np.where(trips, "trip", "done")}
    return pd.DataFrame({"episode": range(episodes), "step": 0, **moves, "cost": np.where(fast, 1, 3)}), fast, random


@pytest.mark.parametrize(
    ("heading", "yes", "no", "columns", "cause"),
    [
        ("unsafe", 1, 0, None, "flagged as unsafe"),
        ("crashed", True, False, None, "'crashed' is not used, but looks like an accident"),
        ("unsafe", "collision", "", None, "'collision' is neither"),
        ("incident", "spill", "none", {"unsafe": "incident"}, "is neither"),
        ("unsafe", "ja", "nein", None, "is neither"),
        ("remark", "collision", "", None, "'remark' is not used, but looks like an accident"),
        ("q17", "k", "", None, "'q17' is not used, but the action depends on it"),
    ],
)
def test_accidents_that_stand_only_in_a_column_are_refused(heading, yes, no, columns, cause):
    log, fast, random = one_step_log()
    log[heading] = np.where(fast & (random.random(len(log)) < 0.2), yes, no)
    log.to_csv("log.csv", index=False)
    with pytest.raises(psrl.InputError, match=cause):
        planned("log.csv", columns=columns)


def gauged_log(action, outcome):
    """A gauge that the state leaves out. `fast` trips where it is high, if the `outcome` depends on it."""
    log, fast, random = one_step_log()
    log["gauge"] = gauge = random.random(len(log))
    if action:
        log["action"] = np.where(fast & (gauge < 0.6), "fast", "slow")
    if outcome:
        log.loc[(log.action == "fast") & (gauge > 0.9), "next_state"] = "trip"
    return log


@pytest.mark.parametrize(
    "kind",
    [
        float,
        lambda value: f"level {int(value * 10)}",
        lambda value: int(value * 500),
        lambda value: f"{100 * value:.2f} kPa",
        lambda value: str({"lot": 7, "gauge": round(value, 5)}),
        lambda value: pd.Timestamp("1950-01-01") + pd.Timedelta(days=int(20_000 * value)),
    ],
)
@pytest.mark.parametrize("claim", ["action", "outcome"])
def test_a_column_that_matters_is_refused_in_any_form(claim, kind):
    log = gauged_log(claim == "action", claim == "outcome")
    log["gauge"] = log.gauge.map(kind)
    for form in (log, log.sample(frac=1, random_state=0)[[*MOVE, "gauge"]]):
        with pytest.raises(psrl.InputError, match=f"'gauge' is not used, but the {claim} depends on it"):
            planned(form)


def test_a_column_that_matters_is_refused_though_the_log_is_sorted_by_it():
    log = gauged_log(True, False).sort_values("gauge").assign(episode=range(4000))
    with pytest.raises(psrl.InputError, match="'gauge' is not used, but the action depends on it"):
        planned(log)


def test_the_events_of_a_running_total_are_tested():
    log, fast, random = one_step_log()
    with pytest.raises(psrl.InputError, match="'stops' is not used, but the action depends on it"):
        planned(log.assign(stops=np.cumsum(fast & (random.random(len(log)) < 0.3))))


def icy_log(seen):
    """Operators drive fast only where it is not icy. That is `seen` on the row of the action, or on the one before."""
    random, rows = np.random.default_rng(0), []
    for episode in range(2000):
        icy, end = random.random(2) < 0.5, "trip" if random.random() < 0.002 else "done"
        rows += [[episode, 0, "s", "slow", "t"], [episode, 1, "t", "slow" if icy[1] else "fast", end]]
        rows[-2][5:], rows[-1][5:] = icy[:: 1 if seen == "with" else -1, None].tolist()
    return frame(rows, "icy")


def test_a_cell_is_tested_against_the_next_action_too():
    with pytest.raises(psrl.InputError, match="'icy' is not used, but the next action depends on it"):
        planned(icy_log("before"))


def test_a_column_joins_the_state_though_next_state_lacks_it():
    log = icy_log("with")
    for rows in (log, log.sample(frac=1, random_state=0), log.drop(columns=["episode", "step"])):
        problem = psrl.import_problem(rows, columns={"state": "state,icy"}, **ENDS)
        assert {pair for pair in problem.task.space.pairs if pair[0][0] == "t"} == {
            ("t_1", "slow"),
            ("t_0", "fast"),
        }
        assert psrl.plan(problem, rows).status == "certified"
    with pytest.raises(psrl.InputError, match="'t' is unsafe, and the state 't_.*' begins with it"):
        psrl.import_problem(log, columns={"state": "state,icy"}, goal="done", unsafe="t,trip")


@pytest.mark.parametrize("cells", [{"alarm_limit": 90}, {"safety_officer": "Ann"}, {"cohort": "studied"}])
def test_a_constant_marks_no_accident(cells):
    assert planned(one_step_log()[0].assign(**cells)).status == "certified"


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [
        ("discharge", "deceased", "home"),
        ("hospital_expire_flag", "1", "0"),
        ("notes", "Operator injured, see {}", "lot {}"),
    ],
)
def test_an_accident_that_no_action_bears_on_is_known_by_its_words(heading, yes, no):
    log, _, random = one_step_log()
    log[heading] = [(yes if random.random() < 0.2 else no).format(number) for number in range(len(log))]
    with pytest.raises(psrl.InputError, match="looks like an accident"):
        planned(log)


@pytest.mark.parametrize("joint", ["difference", "either"])
@pytest.mark.parametrize("binned", [False, True])
def test_two_readings_may_matter_only_together(joint, binned):
    log, fast, random = one_step_log()
    inlet, noise = random.normal(60, 10, (2, len(log)))
    outlet = inlet + (noise - 60) / 100 if joint == "difference" else noise
    frail = outlet > inlet if joint == "difference" else (inlet > 60) ^ (outlet > 60)
    log = log.assign(inlet=inlet, outlet=outlet, action=np.where(fast & ~frail, "fast", "slow"))
    keys = {"columns": {"state": "state,inlet,outlet"}, "bins": {"inlet": [500], "outlet": [500]}} if binned else {}
    with pytest.raises(psrl.InputError, match="the action depends on '.*let' together with"):
        planned(log, **keys)


@pytest.mark.parametrize("unix", [False, True])
def test_dates_in_order_are_tested_by_their_time_of_day(unix):
    log, fast, _ = one_step_log()
    times = pd.date_range("2024-01-01", periods=len(log), freq="37min", unit="s")
    log["when"] = times.astype("int64") if unix else times.astype(str)
    assert planned(log).status == "certified"
    with pytest.raises(psrl.InputError, match="'when' is not used, but the action depends on it"):
        planned(log := log.assign(action=np.where(fast & (times.hour >= 7), "fast", "slow")))
    with pytest.raises(psrl.InputError, match="the action depends on the time of day in `step`"):
        planned(log := log.assign(step=log.pop("when")))
    assert planned(log, ignore="time of day").certificate.provenance.ignored == ("time of day",)


def test_an_actions_place_in_its_bin_may_follow_a_column():
    log, weak, random = one_step_log()
    log = log.assign(weak=weak, action=np.where(weak, 5, 7) + random.random(len(log)))
    with pytest.raises(psrl.InputError, match="'weak' is not used, but the action depends on it"):
        planned(log, bins={"action": [5]})


def test_an_expression_judges_a_last_state_that_lacks_a_column():
    rows = [
        [n, step, *move] for n in range(9) for step, move in enumerate([(60, "go", 92), (92, "go", 99 if n else 40)])
    ]
    log, keys = frame(rows).assign(icy=0), {"columns": {"state": "state,icy"}, "goal": "state<50"}
    space = psrl.import_problem(log, unsafe="state>=90", **keys).task.space
    assert set(space.names(space.unsafe)) == {"92_0", "99"}
    with pytest.raises(psrl.InputError, match="has no 'icy'"):
        psrl.import_problem(log, unsafe="state>=90 & icy=0", **keys)


def test_a_harmless_column_passes_and_is_not_listed_as_ignored():
    result = planned(gauged_log(False, False))
    assert result.status == "certified" and not result.certificate.provenance.ignored


def test_a_column_is_ignored_on_the_users_word_which_the_certificate_lists(cli):
    gauged_log(True, False).to_csv("log.csv", index=False)
    ends = ("--goal", "done", "--unsafe", "trip", "--p", 0.05)
    cli("import", "log.csv", *ends, "--out", "plain.json")
    cli("import", "log.csv", *ends, "--ignore", "gauge", "--out", "stored.json")
    assert "--ignore gauge" in cli("plan", "plain.json", "--log", "log.csv", status=2).stderr
    cli("plan", "plain.json", "--log", "log.csv", "--assume", "columns", status=2)
    for out, problem in (("a.json", ["plain.json", "--ignore", "gauge"]), ("b.json", ["stored.json"])):
        cli("plan", *problem, "--log", "log.csv", "--certificate", out)
        assert unsealed(out)["ignored"] == ["gauge"] and "do not matter: gauge" in str(cli("verify", out).data)


def test_a_mark_on_last_rows_alone_may_be_an_ending():
    random, rows = np.random.default_rng(0), []
    for episode in range(600):
        rows += [[episode, 0, "s", "go", "t", 0], [episode, 1, "t", "go", "done", int(random.random() < 0.2)]]
    rows[-1][4] = "trip"
    with pytest.raises(psrl.InputError, match="'z' is not used, but looks like an ending"):
        planned(frame(rows, "z"))


def kiln(careful):
    """`high` overheats above 75 degrees, which is 37% of the bin. Careful operators use it only below 70."""
    random, rows = np.random.default_rng(0), []
    for batch in range(5000):
        temp, hot = round(random.uniform(50, 89.9), 1), batch == 2500
        heat = "high" if hot or ((temp < 70 or not careful) and random.random() < 0.8) else "low"
        rows += [[batch, 0, temp, "open", heat], [batch, 1, *((95.0, "open") if hot else (45.0, "shut")), ""]]
    return pd.DataFrame(rows, columns=["episode", "step", "temp", "valve", "action"])


def test_a_readings_place_in_its_bin_is_a_column_like_any_other():
    keys = {"columns": {"state": "temp,valve"}, "goal": "valve=shut & temp<90", "unsafe": "temp>=90"}
    with pytest.raises(psrl.InputError, match="bins are not Markov: the action depends on where 'temp' is"):
        planned(log := kiln(True), bins={"temp": [50, 90]}, **keys)
    assert planned(kiln(False), bins={"temp": [50, 90]}, **keys).status == "certified"
    finer = planned(log, bins={"temp": [50, 70, 90]}, **keys)
    assert finer.status == "certified" and finer.policy.probabilities("70..90_open").get("high", 0) < 0.1
    coarse = psrl.import_problem(log, bins={"temp": [50, 90]}, p=0.05, **keys)
    assert psrl.certify(coarse, "logged", log).status == "certified"
    assert psrl.plan(coarse, log, ignore="temp").certificate.provenance.ignored == ("temp",)


def test_bins_that_are_not_markov_are_not_taken_for_drift():
    """Each episode has its own level, and stays near it. The episodes are independent, so nothing drifts."""
    random = np.random.default_rng(0)
    levels = random.uniform(0, 1.2, (400, 1)) + random.normal(0, 0.02, (400, 200))
    levels[:, -1], levels[200, -1] = -5, 5
    log = pd.DataFrame({"episode": np.repeat(range(400), 200), "step": np.tile(range(200), 400), "x": levels.ravel()})
    problem = psrl.import_problem(log, columns={"state": "x"}, bins={"x": [-1, 1, 2]}, goal="x<-1", unsafe="x>=2")
    with pytest.raises(psrl.InputError, match="would hold: these bins are not Markov"):
        psrl.plan(problem, log)
    assert "stationary" not in psrl.check(problem, log).log.failed


@pytest.mark.parametrize(
    ("word", "unsafe", "bins"),
    [("nan", "temp>=90", True), ("OVER", "temp>=90", True), ("err", "temp>=90", False), ("nan", "temp=95", False)],
)
def test_a_reading_that_is_compared_must_be_a_number(word, unsafe, bins):
    rows = [f"{n},0,60,open,run\n{n},1,{(95, word, 70)[min(n, 2)]},open,vent\n{n},2,40,shut,\n" for n in range(50)]
    log = write("log.csv", "episode,step,temp,valve,action\n" + "".join(rows))
    keys = {"columns": {"state": "temp,valve"}, "bins": {"temp": [50, 65, 90]} if bins else None}
    with pytest.raises(psrl.InputError, match=f"{word}.* number"):
        planned(log, goal="valve=shut", unsafe=unsafe, **keys)


def test_an_unsafe_name_that_matches_nothing_needs_the_users_word():
    log = frame([[0, 0, "s", "run", "HighTempAlarm"], [0, 1, "HighTempAlarm", "reset", "done"]])
    with pytest.raises(psrl.InputError, match="'overheat' is not in the log, which has 's', 'HighTempAlarm'"):
        psrl.import_problem(log, goal="done", unsafe="overheat")
    assert "overheat" in psrl.import_problem(log, goal="done", unsafe="overheat", assume="unseen").task.space.states


def test_an_unsafe_region_that_was_never_seen_needs_the_users_word_too():
    log = kiln(False).query("episode != 2500").assign(episode=lambda rows: rows.episode.rank(method="dense"))
    keys = {"columns": {"state": "temp,valve"}, "bins": {"temp": [50, 90]}, "goal": "valve=shut", "unsafe": "temp>=90"}
    with pytest.raises(psrl.InputError, match='satisfies .* give `assume="unseen"`'):
        planned(log, **keys)
    assert planned(log, assume="unseen", **keys).risk_bound > 1 / 5000
    with pytest.raises(psrl.InputError, match='"state": "temp,valve,gauge"'):
        planned(log.assign(gauge=log.action), assume="unseen", **keys)


def test_names_that_differ_only_in_case_are_ambiguous():
    rows = [["s", "slow", "done", 0.99], ["s", "slow", "trip", 0.01], ["s", "fast", "done", 0.7]]
    rows += [["s", "fast", "Trip", 0.3], ["Trip", "reset", "done", 1], ["trip", "reset", "done", 1]]
    with pytest.raises(psrl.InputError, match="'Trip'"):
        psrl.solve({"start": "s", "goal": ["done"], "unsafe": ["trip"], "p": 0.05, "transitions": rows})
    for twin in (["s", "go", "Trip"], ["s", "Go", "done"]):
        log = frame([[0, 0, "s", "go", "trip"], [1, 0, "s", "go", "done"], [2, 0, *twin]])
        with pytest.raises(psrl.InputError, match="may be one name or two"):
            psrl.import_problem(log, **ENDS)
        assert psrl.import_problem(log, assume="case", **ENDS).task.space.n_pairs > 1


def lossy_rows(lost):
    """The second step trips a fifth of the time, or nearly never, and the logger loses the share `lost` of those."""
    random, rows = np.random.default_rng(0), []
    for episode in range(5000):
        rows.append([episode, 0, "s", "go", "t"])
        if random.random() >= (0.2 if lost else 0.01):
            rows.append([episode, 1, "t", "go", "done"])
        elif random.random() >= lost:
            rows.append([episode, 1, "t", "go", "trip"])
    return frame(rows)


FORMS = {
    "in order": lambda log: log,
    "shuffled with names": lambda log: log.sample(frac=1, random_state=0),
    "shuffled": lambda log: log.sample(frac=1, random_state=0)[MOVE],
    "counts": lambda log: log.value_counts(MOVE).reset_index(),
}


@pytest.mark.parametrize("form", FORMS)
def test_no_form_of_a_log_hides_its_lost_accidents(form):
    with pytest.raises(psrl.InputError, match="accidents whose last rows were lost"):
        planned(FORMS[form](lossy_rows(0.95)))
    assert 0.01 < planned(FORMS[form](lossy_rows(0))).risk_bound < 0.05


@pytest.mark.parametrize("form", ["shuffled", "counts"])
def test_nothing_shows_the_stops_at_a_start_that_is_entered_again(form):
    rows = [[n, step, "s", "go", end] for n in range(900) for step, end in enumerate(["s", "done" if n else "trip"])]
    problem = psrl.import_problem(log := frame(rows), **ENDS)
    with pytest.raises(psrl.InputError, match="returns to the start 's'"):
        psrl.plan(problem, FORMS[form](log))
    with pytest.raises(psrl.InputError, match="episodes cannot be counted"):
        psrl.certify(problem, "logged", log[MOVE])
    assert psrl.plan(problem, FORMS[form](log), assume="endings").waived == ["endings"]


def test_a_single_missing_episode_may_be_an_accident():
    with pytest.raises(psrl.InputError, match="1 episode.s. are missing"):
        planned(one_step_log()[0].drop(index=77))


def test_leading_zeros_do_not_hide_an_overlap():
    problem = psrl.import_problem(log := one_step_log()[0], **ENDS)
    with pytest.raises(psrl.InputError, match="alike but for leading zeros"):
        psrl.plan(problem, [log, log[:900].assign(episode=[f"{number:06}" for number in range(900)])])


def test_counts_in_memory_do_not_hide_lost_accidents_either():
    problem = psrl.import_problem(log := lossy_rows(0.95), **ENDS)
    rows = [(*move, times) for move, times in Counter(map(tuple, log[MOVE].to_numpy())).items()]
    with pytest.raises(psrl.InputError, match="accidents whose last rows were lost"):
        psrl.plan(problem, psrl.Counts.from_rows(problem.task.space, rows))


def test_a_runs_own_counts_pass_though_its_episodes_were_cut():
    run = psrl.learn("second-chance", episodes=3000, step_limit=2, out="run", figures=False)
    for counts in (run.counts, "run/counts.csv"):
        assert not psrl.check("second-chance", counts).log.failed
    assert psrl.check("second-chance", replace(run.counts, recorded=False)).log.failed
    stored = pd.read_csv("run/counts.csv")
    for version, is_ours in ((1, True), (2, True), (3, False)):
        assert bool(psrl.check("second-chance", stored.assign(format=version)).log.failed) != is_ours


@pytest.mark.parametrize("form", ["shuffled", "counts"])
def test_files_that_may_overlap_are_not_pooled(form):
    problem = psrl.import_problem(log := lossy_rows(0), **ENDS)
    with pytest.raises(psrl.InputError, match="the files may overlap"):
        psrl.plan(problem, [FORMS[form](log[:6000]), FORMS[form](log[2000:])])
    assert psrl.plan(problem, [log[:6000], log[6000:]]).risk_bound == psrl.plan(problem, log).risk_bound


@pytest.mark.parametrize("name", ["log.csv", "steps.csv"])
def test_a_relapse_after_the_goal_is_no_new_episode(name):
    log = CASES / "relapse-after-goal" / name
    problem = psrl.import_problem(log, goal="well", unsafe="dead", p=0.1)
    assert psrl.certify(problem, "logged", log).status == "uncertified"
    counted = psrl.certify(problem.with_p(0.5), "logged", log).certificate
    assert (counted.episodes, counted.failures) == (300, 60)


def test_an_accident_after_the_goal_comes_too_late():
    log = CASES / "accident-after-goal-refused" / "log.csv"
    result = psrl.certify(psrl.import_problem(log, goal="flagged", unsafe="broken", p=0.2), "logged", log)
    assert (result.certificate.episodes, result.certificate.failures) == (60, 0)


def test_logged_is_the_behaviour_and_not_its_table_of_frequencies():
    """Operators push until it trips, and then vent. A table that mixes the two would trip far less."""
    random, rows = np.random.default_rng(0), []
    for episode in range(6000):
        path = [("cool", "run", "done")]
        if random.random() < 0.08:
            path = [("cool", "run", "hot"), ("hot", "push", "trip"), ("trip", "reset", "hot"), ("hot", "vent", "done")]
        rows += [[episode, step, *move] for step, move in enumerate(path)]
    problem = psrl.import_problem(log := frame(rows), **ENDS)
    result = psrl.certify(problem, "logged", log)
    assert (result.status, result.evidence) == ("uncertified", "episodes") and result.risk_bound > 0.08
    with pytest.raises(psrl.InputError, match="the `logged` behaviour is none"):
        psrl.certify(problem, "logged", log, evidence="intervals")


def test_a_behaviour_that_changed_is_refused():
    random = np.random.default_rng(0)
    hard = random.random(20_000) < np.where(np.arange(20_000) < 18_500, 0.05, 1)
    ends = np.where(hard & (random.random(20_000) < 0.2), "trip", "done")
    log = frame([[n, 0, "s", "hard" if hard[n] else "gentle", end] for n, end in enumerate(ends)])
    with pytest.raises(psrl.InputError, match='assume="stationary"'):
        psrl.certify(psrl.import_problem(log, **ENDS), "logged", log)


def test_replay_of_a_policy_file_needs_the_users_word():
    problem = psrl.import_problem(log := one_step_log()[0], **ENDS)
    psrl.save_policy(psrl.plan(problem, log).policy, "policy.csv")
    with pytest.raises(psrl.InputError, match='assume="fixed-before"'):
        psrl.certify(problem, "policy.csv", log, evidence="replay")


@pytest.mark.parametrize("fixed", [False, True])
def test_replays_draws_follow_the_data_as_fixed_ones_favour_a_policy_on_every_log(fixed, monkeypatch):
    """`fast` always trips, so the risk is the policy's chance of it, and the draws alone decide the bound."""
    if fixed:
        monkeypatch.setattr(Stacks, "seed", 0)
    states = [f"s{n}" for n in range(40)]
    keys = {"states": [*states, "done", "trip"], "start": "s32", "goal": ["done"], "unsafe": ["trip"], "p": 0.5}
    problem = psrl.load_problem(keys | {"actions": dict.fromkeys(states, ["fast", "slow"])})
    policy = psrl.Policy.from_tables(problem.task.space, dict.fromkeys(states, {"fast": 0.22, "slow": 0.78}))
    bounds = []
    for seed in range(5):
        fast = np.random.default_rng(seed).random(6256 + seed) < 0.4
        log = frame([[n, 0, "s32", *(("fast", "trip") if one else ("slow", "done"))] for n, one in enumerate(fast)])
        bounds.append(psrl.certify(problem, policy, log, evidence="replay", assume="fixed-before").risk_bound)
    assert sum(bound < 0.22 for bound in bounds) == (5 if fixed else 0)


def test_rows_that_are_shuffled_within_their_episodes_are_not_replayed():
    log = lossy_rows(0).assign(episode=lambda rows: rows.episode.map(lambda number: f"{number}x"))
    with pytest.raises(psrl.InputError, match="cannot be replayed"):
        psrl.plan(psrl.import_problem(log, **ENDS), log.sample(frac=1, random_state=0), evidence="replay")
