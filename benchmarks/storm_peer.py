"""Storm's answer to one problem file: load the JSON, build the MDP, and ask the multi-objective query."""

import gzip
import json
import sys

import stormpy
from stormpy import datastructures, models


def main(path):
    with (gzip.open if path.endswith(".gz") else open)(path) as file:
        problem = json.load(file)
    rows = {}
    for state, action, target, probability in problem["transitions"]:
        rows.setdefault(state, {}).setdefault(action, []).append((target, probability))
    costs = {(state, action): cost for state, action, cost in problem["costs"]}
    ends = [state for state in problem["goal"] + problem["unsafe"] if state not in rows]
    number = {state: index for index, state in enumerate([*rows, *ends])}
    builder = datastructures.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True)
    rewards = []
    for state in number:
        builder.new_row_group(len(rewards))
        for action, successors in rows.get(state, {None: [(state, 1.0)]}).items():
            for column, probability in sorted((number[target], share) for target, share in successors):
                builder.add_next_value(len(rewards), column, probability)
            rewards.append(costs.get((state, action), 0.0))
    labels = models.StateLabeling(len(number))
    for label, states in (("init", [problem["start"]]), ("unsafe", problem["unsafe"]), ("end", ends)):
        labels.add_label(label)
        labels.set_states(label, datastructures.BitVector(len(number), [number[state] for state in states]))
    reward_models = {"cost": models.SparseRewardModel(optional_state_action_reward_vector=rewards)}
    model = models.SparseMdp(models.SparseModelComponents(builder.build(), labels, reward_models))
    environment = stormpy.Environment()
    environment.modelchecker().multi().precision = stormpy.Rational("1/1000000")
    environment.solver().force_soundness = True  # Without it, the query on coin4 never reaches that precision.
    query = stormpy.parse_properties(f'multi(R{{"cost"}}min=? [F "end"], P<={problem["p"]} [F "unsafe"])')[0]
    result = stormpy.model_checking(model, query, environment=environment)
    print(json.dumps({"cost": result.get_value(model.initial_states[0])}))


if __name__ == "__main__":
    main(sys.argv[1])
