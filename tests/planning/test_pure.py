import modelling_oracles as oracle
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from helpers import by_hand, small, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.planning import deterministic as pure
from psrl_pyomo.planning import solving
from psrl_pyomo.planning.deterministic import most_visits
from psrl_pyomo.planning.known import KnownModel

MILP_SOLVERS = ["highs", "glpk", "scip", "cbc"]


def knapsack(items, seed=0):
    """One item is drawn. Taking it saves its cost and adds to the risk."""
    rng, moves, costs = np.random.default_rng(seed), [], []
    for item in map(str, range(items)):
        hazard = rng.uniform(0.2, 0.6)
        moves += [(item, "take", "u", hazard), (item, "take", "g", 1 - hazard), (item, "leave", "g", 1)]
        costs += [(item, "leave", hazard + 0.1)]
    return small(moves, costs, start=dict.fromkeys(map(str, range(items)), 1 / items), p=0.2)


def with_free_loops(seed):
    """Some actions go round for nothing, so that no LP bounds the visits."""
    document, rng = oracle.limited_document(seed, 4, recoverable=False), np.random.default_rng(seed)
    living = [state for state in document["states"] if state[1:].isdigit()]
    for state in living:
        share = rng.uniform(0.01, 0.5)
        document["transitions"] += [
            [state, "drift", y, q] for y, q in zip(rng.permutation(living).tolist(), (share, 1 - share), strict=False)
        ]
    return document


@pytest.mark.parametrize("seed", range(32))
def test_it_agrees_with_enumeration(seed, need):
    need(solver := MILP_SOLVERS[seed % 4])
    document = with_free_loops(seed) if seed % 3 == 0 else oracle.limited_document(seed, 4)
    if seed % 5 < 2:
        document |= {"limits": [], "budgets": []}
    found, best = psrl.solve(document, deterministic=True, lp_solver=solver), oracle.pure_optimum(document)
    assert found.randomised_cost == approx(oracle.lp_optimum(document), rel=1e-6)
    if best is None:
        assert found.status == "infeasible"
    else:
        assert (found.status, found.cost, found.gap) == ("optimal", approx(best, rel=1e-6), approx(0, abs=1e-6))
        assert not found.policy.randomised_states() and not psrl.evaluate(document, found.policy).broken
        assert found.purity_cost == approx(best - found.randomised_cost, abs=1e-6 * abs(best))


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_no_pure_policy_passes_the_visit_bounds(seed):
    document = with_free_loops(seed) | {"limits": [], "budgets": []}
    model = KnownModel(psrl.load_problem(document))
    each = [{"name": str(at), "costs": [[*pair, 1]], "limit": 0} for at, pair in enumerate(model.phases.space.pairs)]
    seen = np.max(list(oracle.pure_values(document | {"budgets": each})), axis=0)[2:]
    most = most_visits(model.frontier, model.requirements.rows, np.array([1.0]))
    assert (seen <= most + 1e-12).all() and np.isfinite(most).all() and seen.max() > 1


def test_it_is_exact_when_no_bound_is_small_enough_for_the_solver(monkeypatch):
    monkeypatch.setattr(pure.PureSearch.formulation, "__defaults__", (0.0,))
    assert psrl.solve(knapsack(7), deterministic=True).cost == approx(oracle.pure_optimum(knapsack(7)))


def test_a_policy_that_is_over_p_by_less_than_the_solvers_tolerance_is_not_taken():
    rows = [("s", "walk", "g", 1), ("s", "dash", "g", 0.9 - 1e-11), ("s", "dash", "u", 0.1 + 1e-11)]
    rows += [("s", "run", "g", 0.95), ("s", "run", "u", 0.05)]
    assert psrl.solve(small(rows, [("s", "walk", 2), ("s", "run", 1.5)]), deterministic=True).cost == 1.5


@pytest.mark.parametrize("solver", MILP_SOLVERS)
def test_a_time_limit_gives_the_best_so_far_with_its_gap(solver, need, cli):
    """Twelve dense budgets make a knapsack that no solver closes in a second."""
    need(solver)
    rng, document = np.random.default_rng(0), knapsack(200)
    document["budgets"] = [
        {"name": f"b{k}", "costs": [[item, "take", rng.random()] for item in range(200)], "limit": 0.1}
        for k in range(12)
    ]
    found = cli("solve", write("p.json", document), "--deterministic", "--time-limit", 1, "--lp-solver", solver)
    assert found["status"] == "feasible" and max(found["budgets"].values()) <= 0.1
    assert found["randomised_cost"] <= found["lower_bound"] < found["cost"]
    assert found["gap"] == approx(1 - found["lower_bound"] / found["cost"])


def test_it_takes_a_constraint_of_the_users():
    def leave_most(model):
        model.few = pyo.Constraint(expr=sum(model.gamma[str(item), "take"] for item in range(6)) <= 0.3)

    same = knapsack(6) | {
        "budgets": [{"name": "few", "costs": [[str(item), "take", 1] for item in range(6)], "limit": 0.3}]
    }
    found = psrl.solve(knapsack(6), deterministic=True, customize=leave_most)
    assert (found.cost, found.randomised_cost) == approx((oracle.pure_optimum(same), oracle.lp_optimum(same)))


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_a_solver_without_integers_is_refused(solver):
    with pytest.raises(psrl.InputError, match="cannot solve a MILP"):
        psrl.solve("paper", deterministic=True, lp_solver=solver)


def test_the_milp_exports(need):
    need("glpk")
    psrl.export(knapsack(7), "m.dat", model="pure")
    assert by_hand("m.dat", "pure") == approx(oracle.pure_optimum(knapsack(7)))


def stages():
    """Which of 25 stages to rush. Within a gap of 5%, most solvers stop at a policy that is not the best."""
    rng, moves, costs = np.random.default_rng(0), [], []
    for x in range(25):
        following, hazard = x + 1 if x < 24 else "g", round(rng.uniform(0.005, 0.03), 4)
        moves += [(x, "slow", following, 1), (x, "fast", following, 1 - hazard), (x, "fast", "u", hazard)]
        costs += [(x, "slow", round(100 * hazard + rng.uniform(0, 0.3), 3)), (x, "fast", 0.01)]
    return small(moves, costs, start=0, p=0.25)


GAPS = {"highs": "mip_rel_gap", "appsi_highs": "mip_rel_gap", "glpk": "mipgap", "cbc": "ratio", "scip": "limits/gap"}


@pytest.mark.parametrize("solver", GAPS)
def test_within_a_solvers_gap_is_not_optimal(solver, need):
    need(solver.removeprefix("appsi_"))
    config = {"solvers": {"lp": solver, "options": {solver: {GAPS[solver]: 0.05}}}}
    found = psrl.solve(stages(), deterministic=True, config=config)
    assert found.status == "feasible" and found.lower_bound < 15.534096 < found.cost
    assert found.gap == approx(1 - found.lower_bound / found.cost) and found.gap <= 0.05
    assert psrl.solve(stages(), deterministic=True, lp_solver=solver).cost == approx(15.534096)


def test_a_large_milp_is_solved_aside_and_its_errors_come_back(monkeypatch):
    monkeypatch.setattr(solving, "MANY_PURE_PAIRS", 0)
    found = psrl.solve(knapsack(7), deterministic=True, time_limit=60)
    assert (found.status, found.solver, found.cost) == ("optimal", "highs", approx(oracle.pure_optimum(knapsack(7))))
    with pytest.raises(psrl.InputError, match="cannot solve a MILP"):
        psrl.solve(knapsack(7), deterministic=True, time_limit=60, lp_solver="clarabel")


def test_if_the_milp_is_late_policy_iteration_answers(monkeypatch):
    monkeypatch.setattr(solving, "MANY_PURE_PAIRS", 0)
    monkeypatch.setattr(solving, "GRACE", 0)
    earlier = set(psutil.Process().children())
    found = psrl.solve(stages(), deterministic=True, time_limit=1e-6)
    assert (found.status, found.solver) == ("feasible", "policy iteration") and found.risk <= 0.25
    assert found.lower_bound == found.randomised_cost < 15.534096 < found.cost
    assert set(psutil.Process().children()) <= earlier


def retried(horizon, p, actions, **keys):
    """One state. Each action has a chance to stay, a hazard and a cost, so late steps have tiny chances."""
    moves = [
        ("s", name, target, chance)
        for name, (stay, hazard, _) in actions.items()
        for target, chance in (("s", stay), ("u", hazard), ("g", 1 - stay - hazard))
        if chance
    ]
    return small(moves, costs=[["s", name, cost] for name, (*_, cost) in actions.items()], horizon=horizon, p=p, **keys)


@pytest.mark.parametrize(("p", "least"), [(0.05, 0.08 / 0.99), (0.054, 0.08**2 / 0.99)])
@pytest.mark.parametrize("horizon", [8, 12])
def test_a_pure_policy_that_meets_its_limit_exactly_is_found_though_late_steps_have_tiny_chances(p, least, horizon):
    """It is fast once or twice, and slow from then on."""
    actions = {"fast": (0.08, 0.05, 0), "slow": (0.01, 0, 1), "tow": (0, 0, 100)}
    found = psrl.solve(retried(horizon, p, actions), deterministic=True)
    assert found.cost == approx(least, rel=1e-5) and found.lower_bound <= least * (1 + 1e-6)


@pytest.mark.parametrize("stay", [0.1, 0.001])
def test_a_branch_is_rounded_to_its_own_choices(stay):
    """The solver takes a late play over the budget for none. It pays once, and is free from then on."""
    budgets = [{"name": "b", "limit": 1, "costs": [["s", "paid", 1]]}]
    problem = retried(8, 0.3, {"free": (stay, 0.35, 1), "paid": (0.08, 0, 0)}, budgets=budgets)
    assert psrl.solve(problem, deterministic=True).cost == approx(0.08 / (1 - stay), rel=1e-5)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_presolve_rules_out_no_pure_policy_by_either_way_to_highs(solver):
    """It takes the chance once, and is careful for the four steps that are left."""
    actions = {"careful": (0.01, 0, 100), "rash": (0.001, 0.05, 1), "chance": (0.5, 0.02, 2)}
    found = psrl.solve(retried(5, 0.02, actions), deterministic=True, lp_solver=solver)
    assert found.cost == approx(2 + 0.5 * 100 * 1.010101)
