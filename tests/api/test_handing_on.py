"""Whatever one command gives, the others take, or the error says why not."""

import json
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import DATA, frequencies, sampled, without_model, write
from pytest import approx
from small_problems import DASH, line

import psrl_pyomo as psrl

pytestmark = pytest.mark.usefixtures("quick_workers")
LOG = "episode,step,state,action,next_state\n" + "".join(
    f"{number},0,s,{step}\n" for number, step in enumerate(["walk,g", "dash,g", "walk,g", "dash,u"] * 500)
)
HIDDEN = without_model(DASH)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    found = {"solve": psrl.solve(DASH), "plan": psrl.plan(DASH, write(folder / "log.csv", LOG))}
    for algorithm in ("certified", "portfolio"):
        found[algorithm] = psrl.learn(DASH, algorithm, episodes=1500, out=folder / algorithm, figures=False)
    return found


def forms(result):
    psrl.save_policy(result.policy, "policy.json")
    yield from (result, result.policy, "policy.json")
    if hasattr(result, "certificate"):
        psrl.save_certificate(result.certificate, "certificate.json")
        yield from (result.certificate, "certificate.json")
    if hasattr(result, "folder"):
        yield from (result.folder, str(result.folder))


@pytest.mark.parametrize("command", ["solve", "plan", "certified", "portfolio"])
def test_every_form_of_every_result_goes_everywhere(command, results):
    policy = results[command].policy
    dashes = sum(part.weight * part.policy.probabilities("s").get("dash", 0) for part in policy.parts)
    assert dashes > 0.05
    for given in forms(results[command]):
        assert psrl.evaluate(DASH, given).risk == approx(dashes / 2)
        assert psrl.certify(DASH, given, sampled(DASH, 10**6), p=0.11).risk_bound == approx(dashes / 2, abs=0.002)
        learners = (
            psrl.Learner(HIDDEN, "baseline", baseline=given),
            psrl.Learner(HIDDEN | {"baseline": given}, "baseline"),
        )
        candidate = psrl.Learner(HIDDEN | {"candidates": [given]}, "portfolio")._loop.task.candidates[0][1]
        for held in (candidate, *(learner.ask() for learner in learners)):
            assert psrl.evaluate(DASH, held).cost == approx(10 - 9 * dashes)


def test_the_command_takes_a_run_and_a_certificate(results, cli):
    run, problem = results["portfolio"], write("dash.json", DASH)
    assert cli("certify", problem, run.folder, "--log", write("log.csv", LOG), "--p", 0.2)["evidence"] == "intervals"
    given = run.folder / "certificate.json"
    risk = cli("learn", problem, "--algorithm", "baseline", "--baseline", given, "--episodes", 5)["max_risk"]
    assert risk == cli("evaluate", problem, run.folder)["risk"] > 0


@pytest.mark.safety
@pytest.mark.parametrize("command", ["solve", "plan", "certified", "portfolio"])
def test_a_result_for_a_larger_p_is_no_baseline(command, results):
    stricter = HIDDEN | {"p": 0.01}
    for given in forms(results[command]):
        if given != "policy.json" and not isinstance(given, psrl.Playable):  # A bare policy is the user's word.
            for problem, keys in ((stricter, {"baseline": given}), (stricter | {"baseline": given}, {})):
                with pytest.raises(psrl.InputError, match="safe only for p"):
                    psrl.Learner(problem, **keys)


@pytest.mark.safety
def test_what_proved_nothing_of_its_policy_is_no_baseline():
    log = write("log.csv", LOG)
    behaviour = psrl.certify(HIDDEN, "logged", log, evidence="episodes", p=0.4)
    assert behaviour.status == "certified"
    for given in (behaviour, behaviour.certificate, psrl.certify(HIDDEN, frequencies(HIDDEN, log), log)):
        with pytest.raises(psrl.InputError, match="safe only for p"):
            psrl.Learner(HIDDEN | {"p": 0.4}, baseline=given)
    with pytest.raises(psrl.InputError, match="holds no policy"):
        psrl.evaluate(DASH, psrl.plan(DASH, log, p=1e-6))
    with pytest.raises(psrl.RefutedError):
        psrl.learn(line(), baseline="line.py:reckless", out="run", figures=False)
    with pytest.raises(psrl.InputError, match="safe only for p"):
        psrl.Learner(json.loads(Path("line.json").read_text()) | {"functions": ["line.py:reckless"]}, baseline="run")


@pytest.mark.safety
def test_replay_does_not_test_a_result_on_the_log_that_chose_it(results):
    log = write("log.csv", LOG)
    for evidence in ("intervals", "replay"):
        with pytest.raises(psrl.InputError, match="fixed before the log"):
            psrl.certify(DASH, psrl.plan(DASH, log, evidence=evidence), log, evidence="replay", assume="fixed-before")
    psrl.save_certificate(psrl.certify(DASH, "logged", log, evidence="episodes", p=0.4), "behaviour.json")
    for fitted in ("behaviour.json", psrl.certify(DASH, "logged", log)):
        with pytest.raises(psrl.InputError, match="fixed before the log"):
            psrl.certify(DASH, fitted, log, evidence="replay", assume="fixed-before")
    assert (
        psrl.certify(DASH, results["solve"], log, evidence="replay", p=0.2, assume="fixed-before").evidence == "replay"
    )


def test_where_the_mathematics_forbids_it_the_error_says_why(results):
    log = write("log.csv", LOG)
    for call, why in (
        (lambda: psrl.certify(DASH, results["portfolio"].policy, log, evidence="replay"), "proved for a single table"),
        (lambda: psrl.certify(DASH, results["solve"], log, evidence="episodes"), "of no other policy"),
        (lambda: psrl.certify(DASH, results["solve"], log, evidence="portfolio"), "which arm played"),
        (lambda: psrl.evaluate(line(), "baseline"), "no transition probabilities"),
        (lambda: psrl.certify(line(), "baseline", log), "no moves to count"),
        (lambda: psrl.export(DASH, "chain.drn", policy=results["portfolio"]), "remembers its draw"),
        (lambda: psrl.evaluate("courier-of-no-horizon.json", psrl.solve("courier")), "horizon of 6"),
    ):
        write("courier-of-no-horizon.json", (DATA / "release-2" / "courier-endless.json").read_text())
        with pytest.raises(psrl.InputError, match=why):
            call()


def test_a_systems_run_is_the_next_ones_baseline_and_opens_again():
    first = psrl.learn(line(environment="Harmless", baseline="dithering"), episodes=800)
    second = psrl.learn("line.json", baseline=first, episodes=200, out="second", figures=False)
    assert second.summary["mean_cost"] < 4 and psrl.verify("second", "line.json").holds
    assert psrl.open_run("second").policy.document() == second.policy.document()
    other = json.loads(Path("line.json").read_text()) | {"baseline": "line.py:brisk"}
    with pytest.raises(psrl.InputError, match="line.py:dithering.*`functions`"):
        psrl.load_policy("second", other)
    assert (
        psrl.load_policy("second", other | {"functions": ["line.py:dithering"]}).document() == second.policy.document()
    )


def test_a_function_on_a_table_is_asked_at_each_state_and_must_not_waver():
    write("own.py", "def second(state): return 1\ndef broken(state): return 1 // 0\n")
    for function in ("own.py:second", lambda state: "dash"):
        assert psrl.load_policy(function, DASH).probabilities("s") == {"dash": 1}
        with pytest.raises(psrl.InputError, match="may draw or remember"):
            psrl.certify(DASH, function, sampled(DASH, 100))
    assert psrl.learn(DASH | {"baseline": lambda state: "walk"}, "baseline", episodes=5).summary["mean_cost"] == 10
    wavering = cycle(["walk", "dash"])
    for given, cause in (
        (lambda state: next(wavering), "different actions"),
        ("own.py:broken", "ZeroDivisionError"),
        ("own.py:secnod", "Did you mean 'second'"),
    ):
        with pytest.raises(psrl.InputError, match=cause):
            psrl.load_policy(given, DASH)


@pytest.mark.safety
def test_counts_and_policies_in_another_order_mean_the_same():
    reordered = DASH | {"transitions": DASH["transitions"][::-1]}
    assert psrl.load_problem(reordered).task.space.pairs != psrl.load_problem(DASH).task.space.pairs
    assert psrl.certify(reordered, psrl.solve(DASH), sampled(DASH, 10**6)).risk_bound == approx(0.1, abs=0.002)


@pytest.mark.safety
def test_a_run_with_no_guarantee_or_a_shorter_horizon_is_no_baseline():
    def careless(task, episodes):
        return SimpleNamespace(plan=lambda counts: psrl.Policy.from_tables(task.space, {"s": {"dash": 1}}))

    timed = psrl.certify(DASH | {"horizon": 2}, "baseline", sampled(DASH, [1000, 0]))
    assert psrl.Learner(HIDDEN, baseline=timed).episodes == 0  # A table's intervals cover every step.
    timed = psrl.learn(DASH | {"horizon": 2}, "portfolio", episodes=300)
    timed = replace(timed.certificate, policy=psrl.Portfolio(("a",), (psrl.load_policy("baseline", DASH),), (1.0,)))
    assert psrl.Learner(HIDDEN | {"horizon": 2}, baseline=timed).episodes == 0
    for run in (psrl.learn(DASH, careless, episodes=5), timed):
        with pytest.raises(psrl.InputError, match="`baseline=` is the .*, which was shown safe only for p = 1,"):
            psrl.Learner(HIDDEN, baseline=run)


@pytest.mark.safety
def test_a_function_that_was_given_for_a_larger_p_stays_so_when_saved():
    write("own.py", "def dash(state): return 'dash'\n")
    psrl.save_problem(psrl.load_problem(HIDDEN | {"baseline": "own.py:dash", "p": 0.6}).with_p(0.01), "saved.json")
    with pytest.raises(psrl.InputError, match="safe only for p = 0.6"):
        psrl.Learner("saved.json")


@pytest.mark.safety
def test_policies_whose_callables_look_alike_are_refused():
    problem = json.loads(Path(line()).read_text())
    twins = [psrl.load_policy(lambda _, *, action=action: action, problem) for action in (1, 2)]
    twins[1] = replace(twins[1], fingerprint=twins[0].fingerprint)
    with pytest.raises(psrl.InputError, match="look alike"):
        psrl.Learner(problem | {"candidates": twins})


def test_a_result_stands_for_its_certificate_and_a_slip_names_its_cause(results):
    assert psrl.verify(results["plan"]).holds and psrl.Monitor(results["portfolio"]).result.episodes == 0
    table, problem = results["solve"].policy, psrl.load_problem(DASH)
    psrl.save_policy(psrl.Portfolio(("a", "b"), (table, problem.task.baseline), (1, 3)), "quarter.json")
    assert psrl.evaluate(DASH, "quarter.json").risk == approx(0.025)
    for slip, cause in (
        (lambda: psrl.verify("quarter.json"), "this is a policy"),
        (lambda: psrl.verify("."), "no certificate.json"),
        (lambda: psrl.verify(psrl.plan(DASH, sampled(DASH, 1))), "no certificate in this PlanResult"),
        (lambda: psrl.save_policy(results["solve"], "x.json"), "result's `policy`"),
        (lambda: problem.with_baseline(results["solve"]), "load_policy"),
        (lambda: psrl.evaluate(DASH, psrl.Portfolio(("a",), (results["solve"],), (1,))), "load_policy"),
        (lambda: psrl.Learner(DASH | {"candidates": [table, "gone.json"]}), "entry 2 of `candidates`"),
        (lambda: psrl.learn(DASH, step_limit=0), "`step_limit=` is 0"),
    ):
        with pytest.raises(psrl.InputError, match=cause):
            slip()
