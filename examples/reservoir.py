"""Write the problem of a reservoir that releases water for sale each month, and must seldom run dry."""

import argparse
import json
import math
from collections import Counter
from pathlib import Path

INFLOWS = {"dry": {0: 0.5, 1: 0.4, 3: 0.1}, "wet": {2: 0.2, 5: 0.5, 8: 0.3}}  # In a month of each kind of weather.
RELEASES = (1, 2, 4, 6, 8)


def state(level, month, weather):
    return f"level={level}&month={month}&weather={weather}"


def outcomes(level, month, weather, release, capacity, ending):
    """The weather tends to stay as it is, and winters are wetter."""
    wet = 0.35 + 0.25 * math.cos(math.pi * (month - 1) / 6) + 0.3 * (weather == "wet")
    found = Counter({"end": ending} if ending else {})
    for inflow, chance in INFLOWS[weather].items():
        left = min(max(level + inflow - release, 0), capacity)
        for following, share in (("wet", wet), ("dry", 1 - wet)):
            found[state(left, month % 12 + 1, following)] += (1 - ending) * chance * share
    return found


def reservoir(capacity=40, horizon=None, discount=None):
    """Water sells best in summer. With no horizon, the contract has a chance of 1% to end each month."""
    transitions, costs, ending = [], [], 0 if horizon else 0.01
    seasons = [(month, weather) for month in range(1, 13) for weather in INFLOWS]
    for level in range(capacity + 1):
        for month, weather in seasons:
            price = 1 - 0.4 * math.cos(math.pi * (month - 1) / 6)
            for release in RELEASES if level else (0,):
                pair = [state(level, month, weather), release]
                moves = outcomes(level, month, weather, release, capacity, ending)
                transitions += [[*pair, target, chance] for target, chance in moves.items()]
                costs.append([*pair, -price * math.sqrt(min(release, level))])
    return {
        "start": state(capacity // 2, 1, "wet"),
        "goal": ["end"] if ending else [],
        "unsafe": [state(0, *season) for season in seasons],
        "p": 0.05,
        "horizon": horizon,
        "discount": discount,
        "transitions": transitions,
        "costs": costs,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--capacity", type=int, default=40)
    parser.add_argument("--horizon", type=int, help="in months")
    parser.add_argument("--discount", type=float)
    given = parser.parse_args()
    given.file.write_text(json.dumps(reservoir(given.capacity, given.horizon, given.discount)))
