from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import STEP_HEADER, write

import psrl_pyomo as psrl
from psrl_pyomo.mdp.space import Counts
from psrl_pyomo.playing.monitoring import ActionWatch, Played, logged_fates

pytestmark = pytest.mark.safety
FORD = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.06, "actions": {"s": ["road", "ford", "jump"]}}


def certified(ford=0.25, **keys):
    problem = psrl.load_problem(FORD | keys)
    rows = [("s", "road", "g", 10**7), ("s", "ford", "g", 8 * 10**6), ("s", "ford", "u", 2 * 10**6)]
    policy = psrl.Policy.from_tables(problem.task.space, {"s": {"road": 1 - ford, "ford": ford}})
    return psrl.certify(problem, policy, Counts.from_rows(problem.task.space, rows)).certificate


def played(episodes, ford=0.25, hazard=0.2, seed=0):
    random = np.random.default_rng(seed)
    fords = random.random(episodes) < ford
    ends = np.where(fords & (random.random(episodes) < hazard), "u", "g")
    return pd.DataFrame(
        {
            "episode": range(episodes),
            "step": 0,
            "state": "s",
            "action": np.where(fords, "ford", "road"),
            "next_state": ends,
        }
    )


def test_the_command_passes_a_sound_plant_and_stops_a_worn_one(cli):
    psrl.save_certificate(certified(), "c.json")
    (sound := played(20_000)).to_csv("sound.csv", index=False)
    reply = cli("monitor", "c.json", "--log", "sound.csv")
    assert (reply["alarm"], reply["episodes"], reply["unsafe_episodes"]) == (
        False,
        20_000,
        sum(sound.next_state == "u"),
    )
    played(5000, hazard=0.308).to_csv("worn.csv", index=False)
    reply = cli("monitor", "c.json", "--log", "worn.csv", status=3)
    assert reply["alarm"] and reply["cause"] == "risk"


def test_a_late_change_is_noticed_though_the_mean_is_under_the_bound():
    log = played(103_000, hazard=np.r_[np.full(100_000, 0.1), np.full(3000, 0.4)])
    result = psrl.monitor(certified(), log.sample(frac=1, random_state=0))
    assert result.unsafe_episodes / result.episodes < 0.03 and result.alarm_episode > 100_000


def test_other_actions_raise_an_alarm_with_no_accident():
    assert psrl.monitor(certified(), played(2000, ford=0.4, hazard=0)).cause == "actions"
    assert psrl.monitor(certified(), played(2000, ford=0, hazard=0)).cause == "actions"
    log = played(50)
    log.loc[30, "action"] = "jump"
    result = psrl.monitor(certified(), log)
    assert result.alarm_episode == 31 and "'jump' was played at 's'" in result.reason


def test_a_loop_and_a_log_agree_and_an_alarm_stays():
    log, watch = played(600, hazard=np.repeat([0.9, 0], 300)), psrl.Monitor(certified())
    alarms = [watch.tell([(row.state, row.action, row.next_state)]).alarm for row in log.itertuples()]
    whole = psrl.monitor(certified(), log)
    assert watch.result == replace(whole, failed_checks=[]) and alarms == [
        n >= whole.alarm_episode for n in range(1, 601)
    ]


def test_all_alarms_together_are_false_at_most_delta_of_the_time():
    certificate = certified(delta=0.2)
    alarms = [psrl.monitor(certificate, played(1500, seed=seed)).alarm for seed in range(60)]
    assert np.mean(alarms) <= 0.2


def test_episodes_that_vanish_count_as_unsafe():
    log = played(3000, hazard=0)
    log.loc[np.random.default_rng(1).random(3000) < 0.15, "next_state"] = "s"
    log = pd.concat([pd.DataFrame([[-1, 0, "s", "road", "s"], [-1, 1, "s", "road", "g"]], columns=log.columns), log])
    result = psrl.monitor(certified(), log)
    assert result.alarm and result.unsafe_episodes == 0 and result.lost_episodes > 400
    assert not psrl.monitor(certified(), log, assume="endings").alarm
    assert psrl.Monitor(certified()).tell([("s", "road", "s")]).lost_episodes == 1
    assert psrl.Monitor(certified()).tell([("s", "road", "s")], truncated=True).lost_episodes == 0


def test_refusals():
    with pytest.raises(psrl.InputError, match="does not hold"):
        psrl.Monitor(replace(certified(), risk_bound=0.01))
    with pytest.raises(psrl.InputError, match="form no episodes"):
        psrl.monitor(certified(), certified().counts)
    with pytest.raises(psrl.InputError, match="may hide accidents"):
        psrl.monitor(
            certified(), write("log.csv", STEP_HEADER + "1,0,s,road,s\n1,1,s,road,s\n1,3,s,road,s\n1,4,s,road,g\n")
        )
    with pytest.raises(psrl.InputError, match="unsafe=True"):
        psrl.Monitor(certified()).tell(unsafe="False")
    assert psrl.monitor(certified(), write("empty.csv", STEP_HEADER)).episodes == 0


@pytest.mark.usefixtures("quick_workers")
def test_a_system_with_no_states_is_watched_by_its_fates(cli):
    run = psrl.learn("crossing", episodes=400, out="run", figures=False)
    steps = pd.DataFrame(
        {"episode": np.repeat(range(100), 2), "step": [0, 1] * 100, "unsafe": [True, False, False, False] * 50}
    )
    steps.to_csv("steps.csv", index=False)
    reply = cli("monitor", "run", "--log", "steps.csv", status=3)
    assert (reply["episodes"], reply["unsafe_episodes"], reply["actions_checked"]) == (100, 50, False)
    assert not psrl.Monitor(run.certificate).tell(unsafe=False).alarm
    with pytest.raises(psrl.InputError, match="neither true nor false"):
        psrl.monitor("run", write("gap.csv", "episode,unsafe\n1,0\n2,\n"))


def alarms_on(space, policy, episodes):
    moves = np.array([(space.pair(x, a), space.state(y)) for episode in episodes for x, a, y in episode])
    lengths = np.array(list(map(len, episodes)))
    batch = Played(lengths < 0, lengths < 0, lengths > 0, lengths > 0, lengths, *moves.T)
    return ActionWatch(space, policy, 0.01).add(
        batch, batch.before(np.ones(len(moves), dtype=int)), np.ones(len(moves), dtype=bool)
    )


def test_arms_and_steps_are_held_to_until_the_first_accident():
    space = psrl.load_problem(FORD | {"actions": {"s": ["a", "b"], "u": ["a"]}}).task.space
    only_a, only_b = (psrl.Policy.from_tables(space, {"s": {action: 1}}) for action in "ab")
    aa, ab, bb = ([("s", first, "s"), ("s", second, "g")] for first, second in ("aa", "ab", "bb"))
    portfolio = psrl.Portfolio(("a", "b"), (only_a, only_b), (0.75, 0.25))
    assert not alarms_on(space, portfolio, [aa, aa, bb, aa] * 200)
    assert alarms_on(space, portfolio, [aa, bb, ab])[0][0] == 2
    assert "more often" in alarms_on(space, portfolio, [aa, bb] * 200)[0][1]
    assert [at for at, _ in alarms_on(space, psrl.StepPolicy((only_a, only_b)), [ab, ab, aa])] == [2]
    assert not alarms_on(space, only_a, [[("s", "a", "u"), ("u", "a", "s"), ("s", "b", "g")]])


def test_logs_that_come_one_at_a_time_hold_whole_episodes():
    log, watch = write("log.csv", STEP_HEADER + "1,0,s,road,s\n"), psrl.Monitor(certified())
    assert psrl.monitor(certified(), log).lost_episodes == 0 and watch.read(log).lost_episodes == 1


def test_episodes_that_merge_past_the_horizon_are_refused():
    log = write("log.csv", "episode,state,action,next_state\nm,s,road,s\nm,s,road,s\nm,s,ford,u\n")
    with pytest.raises(psrl.InputError, match="longer than the horizon"):
        psrl.monitor(certified(horizon=2), log)


@pytest.mark.parametrize("text", ["episode,unsafe\n1,0\n2,0\n1,1\n", "episode,step,unsafe\n1,0,0\n1,1,0\n1,0,1\n"])
def test_fates_under_a_reused_name_are_refused(text):
    with pytest.raises(psrl.InputError, match="line 4: the episode 1 has come before"):
        logged_fates(write("log.csv", text), None, ())
    with pytest.raises(psrl.InputError, match="given twice"):
        logged_fates([write("one.csv", "unsafe\n0\n")] * 2, None, ())
