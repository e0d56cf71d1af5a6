"""The speed of the paper's learners against their peers, side by side in one run. It needs GLPK and Ipopt."""

import time
from statistics import median

import numpy as np
from peers import TRUTH, CvxpyPeer, PyomoPeer

import psrl_pyomo as psrl

ROUNDS = 5  # Interleaved, so that a busy spell on the machine slows all of them alike.
OUR_EPISODES, PEER_EPISODES = {"psrl": 10_000, "er-psrl": 2000}, 200


def seconds(call, *arguments, **keywords):
    began = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - began, result


def play(peer):
    for _ in range(PEER_EPISODES):
        peer.episode()


def main():
    problem = psrl.load_problem("paper")
    table = np.random.default_rng(0).multinomial(20_000, TRUTH)  # Enough for the models to be feasible.
    rows = [(x + 1, a + 1, y + 1, int(hits)) for (x, a, y), hits in np.ndenumerate(table)]
    counts = psrl.Counts.from_rows(problem.task.space, rows)
    print("| Work | Ours | Peer | Peer's time | Ratio |\n|---|---|---|---|---|")
    for algorithm, program in (("psrl", "GLPK"), ("er-psrl", "Ipopt")):
        episodes, entropy = OUR_EPISODES[algorithm], algorithm == "er-psrl"
        peers = {f"`create_instance` + {program}": PyomoPeer(table, episodes, entropy)}
        peers["CVXPY with Parameters"] = CvxpyPeer(table, episodes, entropy)
        ours = psrl.plan(problem, counts, algorithm=algorithm, episodes=episodes).objective
        for peer in peers.values():
            peer.episode()
            assert np.isclose(peer.history[0][0], ours, rtol=1e-6), "the peer solves another problem"
        times = {name: [] for name in ("ours", *peers)}
        for seed in range(ROUNDS):
            taken, run = seconds(psrl.learn, problem, algorithm, episodes=episodes, seed=seed, log=counts)
            assert run.summary["feasible_solves"] == episodes
            times["ours"].append(taken / episodes)
            for name, peer in peers.items():
                times[name].append(seconds(play, peer)[0] / PEER_EPISODES)
        each = {name: median(values) for name, values in times.items()}
        for name in peers:
            cells = (
                f"{1000 * each['ours']:.2f} ms",
                name,
                f"{1000 * each[name]:.1f} ms",
                f"{each[name] / each['ours']:.1f}×",
            )
            print(f"| A whole `{algorithm}` episode, planning every time | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
