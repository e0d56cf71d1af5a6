"""Separable CMA-ES on single episodes, some of which fail. It knows nothing of policies."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.stats import gmean, rankdata

from psrl_pyomo.numerics.arrays import Floats, Ints

POPULATION = 30  # In mirrored pairs, so that a direction which makes no difference gets no drift.
FIRST_SPREAD = 0.12
RESTART = 100  # Generations. A checkpoint holds their rankings, from which the optimiser is made again.
STRETCH_RATE, DRIFT_MEMORY, MAX_DRIFT, MAX_STRETCH = 0.035, 0.7, 6.0, 100.0
SELECTED = POPULATION / 3.5  # About how many samples the optimiser's step is a mean of.
STEP_BACK = 0.25  # Of the way to the best safe point.
TWIN_BONUS = 0.3  # In shares of the ranking, for each trial in a row that has failed.
MOST_CAUTION = 2  # More would outweigh the costs, and reward ever longer steps.
FLAT, WIDENING = 0.75, 1.4  # If this share of the samples tie, few have changed a choice, so it looks further.
LEAST_SPREAD = 0.11  # Noise would shrink it early. A wide one also keeps the point well away from failures.
MOST_SPREAD, NARROWING = 0.16, 0.85  # Where half of the samples fail, CMA-ES would widen it without end.


@dataclass
class Evolution:
    """Play `samples()` in order, and `tell` what came of each."""

    seed: int
    point: Floats
    stretch: Floats  # By coordinate. It grows where the steps keep one direction, far sooner than CMA-ES would adapt.
    drift: Floats  # The recent steps, in units of what chance alone would give.
    generation: int = 0
    caution: int = 0
    rankings: list[list[int]] = field(default_factory=list)
    outcomes: list[tuple[bool, float]] = field(default_factory=list)

    @classmethod
    def around_zero(cls, size: int, seed: int) -> "Evolution":
        return cls(seed, np.zeros(size), np.ones(size), np.zeros(size))

    def __post_init__(self) -> None:
        self._restart(self.generation - len(self.rankings))
        for ranking in self.rankings:
            self._advance(ranking)

    def _restart(self, generation: int) -> None:
        from cmaes import SepCMA  # Slow to import.

        seed = int(np.random.SeedSequence([self.seed, generation, 4]).generate_state(1)[0])
        size = max(len(self.point), 2)  # It takes no fewer.
        self._optimiser = SepCMA(np.zeros(size), FIRST_SPREAD, seed=seed, population_size=POPULATION)
        self._draw()

    def _draw(self) -> None:
        half = np.array([self._optimiser.ask() for _ in range(POPULATION // 2)]) - self._optimiser.mean
        self._offsets = np.concatenate([half, -half])

    def _advance(self, ranking: list[int]) -> Floats:
        """Give the optimiser one generation, and return its step."""
        mean = self._optimiser.mean.copy()
        self._optimiser.tell(list(zip(mean + self._offsets, ranking, strict=True)))
        self._draw()
        return (self._optimiser.mean - mean)[: len(self.point)]

    def samples(self) -> Floats:
        """Those of this generation that are still to be played."""
        return self.point + self.stretch * self._offsets[len(self.outcomes) :, : len(self.point)]

    def tell(self, failed: bool, score: float) -> None:
        """A lower score is better, and any failure is worse than any success."""
        self.outcomes.append((failed, score))
        if len(self.outcomes) < POPULATION:
            return
        ranking, spread = self._ranking().tolist(), self._offsets.std(axis=0)[: len(self.point)]
        step = self._advance(ranking)
        self.point = self.point + self.stretch * step
        fresh = step / np.maximum(spread, 1e-300) * math.sqrt(SELECTED)
        self.drift = DRIFT_MEMORY * self.drift + math.sqrt(1 - DRIFT_MEMORY**2) * fresh
        steadiness = np.minimum(self.drift**2, MAX_DRIFT)
        self.stretch = self.stretch * np.exp(STRETCH_RATE * (steadiness - steadiness.mean()))
        usual_spread = gmean(self.stretch * np.maximum(spread, 1e-300))
        is_flat = max(Counter(map(tuple, self.outcomes)).values()) > FLAT * POPULATION
        wanted = WIDENING * usual_spread if is_flat else min(usual_spread, max(MOST_SPREAD, NARROWING * usual_spread))
        self.stretch *= max(wanted, LEAST_SPREAD) / usual_spread
        self.stretch = self.stretch.clip(1 / MAX_STRETCH, MAX_STRETCH)
        self.generation, self.outcomes, self.rankings = self.generation + 1, [], [*self.rankings, ranking]
        if len(self.rankings) == RESTART:
            self.rankings = []
            self._restart(self.generation)

    def _ranking(self) -> Ints:
        """Under caution, a success whose mirror image failed moves up, as it points away from the danger."""
        failed, scores = map(np.array, zip(*self.outcomes, strict=True))
        places = rankdata(rankdata(scores) + POPULATION * failed) / POPULATION
        places -= TWIN_BONUS * self.caution * (np.roll(failed, POPULATION // 2) & ~failed)
        by_chance = np.random.default_rng([self.seed, self.generation, 5]).random(POPULATION)
        return np.lexsort([by_chance, places]).argsort()

    def step_back(self, safe_point: Floats | None) -> None:
        """Ranking single episodes underrates a rare failure, so the search drifts to more risk than p allows."""
        self.caution = min(self.caution + 1, MOST_CAUTION)
        if safe_point is not None:
            self.point = self.point + STEP_BACK * (safe_point - self.point)

    def state(self) -> dict[str, Any]:
        own = {one.name: getattr(self, one.name) for one in fields(self)}
        return own | {key: own[key].tolist() for key in ("point", "stretch", "drift")}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Evolution":
        arrays: dict[str, Any] = {key: np.array(state[key], dtype=float) for key in ("point", "stretch", "drift")}
        return cls(**state | arrays)
