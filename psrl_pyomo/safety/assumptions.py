"""What a certificate takes for granted, in the words that it is printed with."""

from psrl_pyomo.mdp.task import Task

ASSUMPTIONS = (
    "The process is Markov in the declared states, and does not change over time.",
    "The declared states and support are complete.",
    "Neither the states, the support nor the log's window was chosen by trying for a certificate.",
    "No step or episode was kept or dropped for its outcome, and none is logged twice.",
    "Logged actions depended on nothing unlogged that also affects the outcome.",
    "Each episode plays this one policy, unrounded, with fresh randomness at every step.",
)


STATES_FROM_LOG = (
    "The states and actions came from the log itself, not from a declaration made beforehand. "
    "The bound takes them as complete and fixed in advance."
)


EXACT_START = "The start's states and probabilities are exact."
COUNTED_START = "Episodes draw their start independently, as did the logged ones from which it was counted."


def markov_assumptions(task: Task) -> list[str]:
    start = EXACT_START if task.start_episodes is None else COUNTED_START
    return [*ASSUMPTIONS, start, *([STATES_FROM_LOG] if task.states_from_log else [])]
