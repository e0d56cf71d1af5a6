from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import oracles
from helpers import DATA, MANY, PUBLIC, needs_public, read_counts, sampled, shipped, small, write
from pytest import approx

import psrl_pyomo as psrl


def test_plan_is_as_cheap_as_any_certified_policy_on_a_grid():
    problem, log = psrl.load_problem("paper"), DATA / "paper.few.csv"
    counts, found, costs = read_counts(problem.task, log), psrl.plan(problem, log), []
    estimated = shipped("paper", transitions=[[x, a, y, hits / 500] for x, a, y, hits in counts.rows()])
    for first, third in product(np.linspace(0, 1, 11), np.linspace(0.5, 1, 26)):
        table = {"1": {"1": first, "2": 1 - first}, "2": {"2": 1}, "3": {"1": third, "2": 1 - third}}
        policy = psrl.Policy.from_tables(problem.task.space, table)
        if psrl.certify(problem, policy, counts).status == "certified":
            costs.append(oracles.evaluation(estimated, policy)[0])
    assert found.estimated_cost == approx(oracles.evaluation(estimated, found.policy)[0])
    assert found.estimated_cost <= min(costs) + 1e-4
    assert found.risk_bound == approx(0.5, abs=1e-3)


def test_the_least_p_can_be_certified_and_nothing_much_less(cli):
    flags = ["plan", "paper", "--log", DATA / "paper.few.csv"]
    refused = cli(*flags, "--p", 0.01, "--certificate", "c.json", status=3)
    assert refused["status"] == "uncertified" and not Path("c.json").exists()
    assert cli(*flags, "--p", refused["least_p"])["status"] == "certified"
    cli(*flags, "--p", refused["least_p"] * 0.999, status=3)


def test_needs_data_names_the_thin_pair_on_the_way():
    moves = [("s", "go", "t", 1), ("t", "go", "g", 1), ("far", "go", "u", 1)]
    found = psrl.plan(small(moves), sampled(small(moves), [10**6, 20, 5]), assume="endings")
    assert (found.needs_data[0].state, found.needs_data[0].visits) == ("t", 20)
    assert "far" not in [need.state for need in found.needs_data]
    assert (
        psrl.plan(small(moves), sampled(small(moves), [10**6, int(20 * found.data_factor), 5]), assume="endings").status
        == "certified"
    )


def test_deployment_takes_no_unknown_cost_or_outcome_for_a_cheap_one():
    task = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.3, "actions": {"s": ["untried", "unpriced", "known"]}}
    log = write("log.csv", "state,action,next_state,count,cost\ns,unpriced,g,5000,\ns,known,g,5000,7\n")
    found = psrl.plan(task, log)
    assert (found.policy.probabilities("s"), found.estimated_cost) == ({"known": 1}, approx(7))


def test_deployment_refuses_a_policy_that_it_expects_never_to_end():
    moves = [("s", "go", "t", 0.01), ("s", "go", "g", 0.99), ("t", "spin", "t", 1), ("t", "leave", "g", 1)]
    document = small(moves, [("t", "leave", 5)])
    assert psrl.evaluate(document, psrl.plan(document, sampled(document, 10**5)).policy).ends
    trapped = small(moves[:3])
    assert psrl.plan(trapped, sampled(trapped, 10**5)).reason == "no certified policy is seen to end"


def test_certify_the_baseline_and_a_file_but_no_behaviour_from_counts(cli):
    assert 0.0872 < cli("certify", "paper", "baseline", "--log", MANY, "--certificate", "c.json")["risk_bound"] < 0.095
    assert cli("verify", "c.json")["holds"]
    uniform = write("p.json", {"before": [[x, a, 0.5] for x in "123" for a in "12"]})
    assert "cannot be counted" in cli("certify", "paper", "logged", "--log", MANY, status=2).stderr
    assert cli("certify", "paper", uniform, "--log", MANY, "--p", 0.3, status=3)["risk_bound"] > 0.42


def test_plan_never_reads_the_true_model():
    problem = psrl.load_problem("paper")
    false = replace(problem, dynamics=replace(problem.dynamics, probability=problem.dynamics.probability * np.nan))
    assert psrl.plan(false, MANY).risk_bound == psrl.plan(problem, MANY).risk_bound


@needs_public
def test_a_rare_hazard_in_a_model_of_657_states_is_certified():
    problem = psrl.load_problem(PUBLIC / "zeroconf_small.json")
    found = psrl.plan(replace(problem, dynamics=None), sampled(problem, 3 * 10**7))
    assert psrl.evaluate(problem, found.policy).risk <= found.risk_bound <= 0.0003
    assert psrl.verify(found.certificate).holds
