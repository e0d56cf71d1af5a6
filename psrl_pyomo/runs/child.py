"""The worker's end of `spreading`. On any error it just stops, and its parent then meets that error itself."""

from contextlib import suppress

from psrl_pyomo.environments.systems import SystemEnvironment, Turn
from psrl_pyomo.errors import InputError, Warnings
from psrl_pyomo.formats.functions import loaded_function
from psrl_pyomo.formats.strict_policies import policy_as_written
from psrl_pyomo.mdp import SystemTask
from psrl_pyomo.runs.binding import bound_system
from psrl_pyomo.runs.descriptions import described_problem
from psrl_pyomo.workers.children import parent_lines


def serve() -> None:
    receive, send = parent_lines()
    description = receive()
    problem = bound_system(described_problem(description))
    assert isinstance(problem.task, SystemTask)
    functions = [loaded_function(problem, reference) for reference in description["functions"]]
    environment = SystemEnvironment(problem, problem.task, description["seed"], description["step_limit"])
    while True:
        turns = [
            Turn(episode, 0, name, policy_as_written(None, stored, functions)) for episode, name, stored in receive()
        ]
        paths = environment.play_turns(turns, hurried=False).paths
        send([[path.costs, path.harm, path.terminated, path.finished, path.judged] for path in paths])


if __name__ == "__main__":
    with Warnings(), suppress(InputError):  # The parent shows them.
        serve()
