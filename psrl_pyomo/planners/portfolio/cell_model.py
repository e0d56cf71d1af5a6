"""A model over cells, from a system's steps. The cells need not be Markov, as the model only proposes.

A move from a cell is a linear trend plus what the nearest seen moves of that action add to it. Its fate is that of the
nearest arrivals. A place that nothing has come near is taken as harmless, which draws the explorer there.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.spatial import KDTree

from psrl_pyomo.mdp import Grid, Kernel, Space, Support, System, TableTask, Task
from psrl_pyomo.numerics.arrays import Floats, Ints
from psrl_pyomo.planners.portfolio.memory import HARMED, StepMemory

MAX_DIMENSIONS, MAX_ALONG = 6, 200
# Pairs of cell and action. They grow with the steps seen, up to what solves in a few seconds.
FEWEST_PAIRS, MOST_PAIRS, STEPS_PER_PAIR = 6000, 20_000, 40
MAX_CELLS = 50_000
MARGIN = 0.25  # The grid reaches this share beyond what was seen, so that there is room to explore.
SAMPLES = 20  # Moves from each cell, for each action.
POOLED, CHANCE_ERRORS = 60, 3.0  # Their mean gives way to that of this many, by up to so many standard errors.
FINER = 2  # Fates have cells this many times finer, in one or two dimensions.
REACH = 2.0  # In fine cells: how far an arrival speaks for its surroundings.
HOPEFUL_REACH = 1.0  # And how far a harmful one does for the explorer.
BLUR = 0.9  # Fates are blurred by this share of a move's noise, or the LP would pick the samples that missed by luck.
NOISE_SAMPLE = 2000
MIN_MOVES = 8  # An action is modelled once it has been seen this often.
MIN_LEAK = 1e-4  # Each step ends the episode with at least this chance, so that every policy ends.


def choose_grid(system: System, memory: StepMemory) -> tuple[Grid, Grid]:
    """The model's cells and the finer ones of the fates, over the part of the space that the data come near."""
    assert system.low is not None and system.high is not None
    seen = np.concatenate([memory.arrivals[:, 1:], memory.starts]).astype(float)
    least, most = np.quantile(seen, [0.0005, 0.9995], axis=0)
    margin = MARGIN * np.where(most > least, most - least, np.abs(most) + 1)
    low, high = np.maximum(least - margin, system.low), np.minimum(most + margin, system.high)
    pairs = min(max(memory.totals["steps"] / STEPS_PER_PAIR, FEWEST_PAIRS), MOST_PAIRS)
    along = min(max(round((pairs / len(system.actions or ())) ** (1 / len(low))), 3), MAX_ALONG)
    shape = tuple(np.broadcast_to(system.cells or along, len(low)).tolist())
    grid = Grid(tuple(low.tolist()), tuple(np.where(high > low, high, low + 1).tolist()), shape)
    return grid, replace(grid, shape=tuple(cells * (FINER if len(shape) <= 2 else 1) for cells in shape))


def _fates(memory: StepMemory, fine: Grid, noise: Floats, hopeful: bool) -> Floats:
    """By fine cell: the shares of arrivals that go on, are harmed, and end."""
    keys = fine.cells(memory.arrivals[:, 1:]) * 3 + memory.arrivals[:, 0].astype(int)
    seen = np.bincount(keys, minlength=3 * fine.size).reshape(-1, 3)
    distance, nearest = distance_transform_edt(seen.sum(axis=1).reshape(fine.shape) == 0, return_indices=True)
    near = seen[np.ravel_multi_index(tuple(nearest), fine.shape).ravel()]
    reach = np.where((near[:, HARMED] > 0) & hopeful, HOPEFUL_REACH, REACH)
    fates = np.where((distance.ravel() <= reach)[:, None], near / near.sum(axis=1, keepdims=True), [1.0, 0.0, 0.0])
    blur_share = 0.0 if hopeful else BLUR
    blur = (*(blur_share * noise / fine.width), 0)
    return gaussian_filter(fates.reshape(*fine.shape, 3), blur, mode="nearest").reshape(-1, 3)


def _noise(origin: Floats, action: Ints, residual: Floats, grid: Grid) -> Floats:
    """By dimension: about the standard deviation of a move, from neighbouring moves of one action."""
    places = np.column_stack([origin / grid.width, action * 1e6])
    other = KDTree(places).query(places[:NOISE_SAMPLE], 2)[1][:, 1]
    return np.median(np.abs(residual[:NOISE_SAMPLE] - residual[other]), axis=0)


def _pooled_mean(near: Floats, wide: Floats, noise: Floats) -> Floats:
    """The wider mean, unless the nearer one differs by more than chance explains."""
    by_chance = (CHANCE_ERRORS * noise) ** 2 / SAMPLES
    return near + (wide - near) * np.minimum(by_chance / np.maximum((wide - near) ** 2, 1e-300), 1)


def cell_model(
    task: Task, memory: StepMemory, grid: Grid, fine: Grid, hopeful: bool, failure_floor: float
) -> tuple[TableTask, Kernel, Floats, Ints] | None:
    """A task whose states are the cells, its kernel and costs, and the number of each action that it has."""
    size, dimensions, moves, totals = grid.size, len(grid.shape), memory.moves.astype(float), memory.totals
    action, origin, change = moves[:, 0].astype(int), moves[:, 2 : 2 + dimensions], moves[:, 2 + dimensions :]
    actions = np.flatnonzero(np.bincount(action) >= MIN_MOVES)
    if not len(actions):
        return None
    middle, step_cost = origin.mean(axis=0), np.nan_to_num(moves[:, 1], nan=float(np.nanmean(np.r_[moves[:, 1], 0.0])))
    features = np.column_stack([(origin - middle) / grid.width, action[:, None] == np.arange(action.max() + 1)])
    trend = np.linalg.lstsq(features, change, rcond=1e-6)[0][:dimensions] / grid.width[:, None]
    residual = change - (origin - middle) @ trend
    noise = _noise(origin, action, residual, grid)
    fates = _fates(memory, fine, noise, hopeful)
    # The same well-spread points in every cell, so that actions are compared on equal terms.
    spread = (np.arange(1, SAMPLES + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13])[:dimensions]) % 1
    points = grid.corners()[:, None] + spread * grid.width
    moved, leak = points + (points - middle) @ trend, max(totals["truncated"] / totals["steps"], MIN_LEAK)
    end_cost = totals["end_cost"] / max(totals["ended"], 1)
    harm_cost = totals["harm_cost"] / max(totals["harmed"], 1)
    harm_cost = max(harm_cost + (task.accident_cost or 0.0), failure_floor)
    entries, costs = [], np.zeros((size, len(actions)))
    for place, number in enumerate(actions):
        own = np.flatnonzero(action == number)
        found = KDTree(origin[own] / grid.width).query(points.mean(axis=1) / grid.width, min(POOLED, len(own)))[1]
        nearest = own[found[:, np.arange(SAMPLES) % found.shape[1]]]
        near = residual[nearest].mean(axis=1, keepdims=True)
        usual = moved + _pooled_mean(near, residual[own[found]].mean(axis=1, keepdims=True), noise)
        arrival = usual + residual[nearest] - near
        judged = arrival if hopeful else usual + (arrival - usual) * math.sqrt(1 - BLUR**2)  # The blur adds the rest.
        going, harmed, ended = np.moveaxis(fates[fine.cells(judged)] / SAMPLES, -1, 0)
        costs[:, place] = (going * step_cost[nearest] + harmed * harm_cost + ended * end_cost).sum(axis=1)
        target = np.column_stack([grid.cells(arrival), np.full(size, size), np.full(size, size + 1)])
        share = np.column_stack([going * (1 - leak), harmed.sum(axis=1), (ended + going * leak).sum(axis=1)])
        entries.append((np.repeat(np.arange(size) * len(actions) + place, SAMPLES + 2), target.ravel(), share.ravel()))
    numbers, names = np.arange(size + 2), tuple(map(str, actions.tolist()))
    states = (*(f"cell{cell}" for cell in range(size)), "unsafe", "goal")
    space = Space(states, numbers == size + 1, numbers == size, np.repeat(np.arange(size), len(actions)), names * size)
    start = np.bincount(grid.cells(memory.starts), minlength=size + 2) / len(memory.starts)
    kernel = Kernel.build(space, *map(np.concatenate, zip(*entries, strict=True)))
    return TableTask(task.name, task.p, space, start, Support.build(space, [])), kernel, costs.ravel(), actions
