"""One log of steps, written in the many forms that people keep. `frame` has a row for each step, oldest first."""

import csv
import json
import uuid
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
from pyarrow import parquet

BEGINNING = pd.Timestamp("2024-03-27 22:00")  # Midnight, a month's end and summer time all follow soon.


def uneven_times(frame, random):
    return pd.Series(BEGINNING + pd.to_timedelta(random.integers(60, 1500, len(frame)).cumsum(), "s"), frame.index)


def in_berlin(times):
    return times.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")


CLOCKS = {
    "typed": lambda times: times,
    "typed, with a zone": in_berlin,
    "offsets": lambda times: in_berlin(times).astype(str),
    "zone names": lambda times: in_berlin(times).dt.strftime("%Y-%m-%d %H:%M:%S %Z"),
    "zulu": lambda times: times.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
    "slashes": lambda times: times.dt.strftime("%Y/%m/%d %H:%M:%S"),
    "points": lambda times: times.dt.strftime("%d.%m.%Y %H:%M:%S"),
    "day first": lambda times: times.dt.strftime("%d/%m/%y %H:%M"),
    "month first": lambda times: times.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
    "words": lambda times: times.dt.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    "SAS": lambda times: times.dt.strftime("%d%b%Y:%H:%M:%S").str.upper(),
    "Apache": lambda times: times.dt.strftime("%d/%b/%Y:%H:%M:%S +0000"),
    "nanoseconds": lambda times: 1_709_280_000 * 10**9 + (times - BEGINNING).dt.total_seconds().astype(int) // 60,
    "durations": lambda times: times - BEGINNING,
    "durations as text": lambda times: (times - BEGINNING).astype(str),
    "ISO durations": lambda times: (times - BEGINNING).map(pd.Timedelta.isoformat),
    "time of day": lambda times: times.dt.strftime("%H:%M:%S"),
    "typed time of day": lambda times: times.dt.time,
}


def events(frame):
    """With no `next_state`: a further row for the state in which each episode ends."""
    ends = frame.groupby("episode").tail(1)
    ends = ends.assign(step=ends.step + 1, state=ends.next_state, action=None, cost=None, terminated=False)
    return pd.concat([frame, ends]).sort_values(["episode", "step"]).drop(columns="next_state").reset_index(drop=True)


def events_past_goals(frame):
    rows = events(frame)
    later = rows[rows.state == "g"].assign(step=999, state="survey", action="file")
    return pd.concat([rows, later]).sort_values(["episode", "step"]).reset_index(drop=True)


def shifted(frame):
    rows = events(frame)
    return rows.assign(next_state=rows.groupby("episode").state.shift(-1))


def with_resets(frame, own_name):
    """The dummy step is the last of the episode that ended, or the first of the next."""
    ends, firsts = frame.groupby("episode").tail(1)[:-1], frame.groupby("episode").head(1)[1:]
    dummy = ends.assign(state=ends.next_state, next_state=firsts.state.to_numpy(), cost=0.0, terminated=False)
    if own_name:
        dummy = dummy.assign(step=dummy.step + 1)
    else:
        dummy = dummy.assign(episode=firsts.episode.to_numpy(), step=0)
        frame = frame.assign(step=frame.step + (frame.episode != frame.episode.iloc[0]))
    return pd.concat([frame, dummy]).sort_values(["episode", "step"]).reset_index(drop=True)


def lists(frame, last_state):
    rows = frame.drop(columns="step").groupby("episode").agg(list).reset_index()
    if not last_state:
        return rows
    return rows.assign(state=rows.state + rows.next_state.str[-1:]).drop(columns="next_state")


SHAPES = {
    "steps": lambda frame: frame,
    "events": events,
    "events past goals": events_past_goals,
    "next state by shifting": shifted,
    "resets at the end": lambda frame: with_resets(frame, own_name=True),
    "resets at the start": lambda frame: with_resets(frame, own_name=False),
    "lists": lambda frame: lists(frame, last_state=False),
    "lists with the last state": lambda frame: lists(frame, last_state=True),
}
HEADINGS = {
    "ours": {},
    "D4RL": {
        "state": "observations",
        "action": "actions",
        "next_state": "next_observations",
        "terminated": "terminals",
    },
    "Minari": {"state": "observations", "next_state": "next_observations", "terminated": "terminations"},
    "RLlib": {"state": "obs", "next_state": "new_obs", "terminated": "terminateds", "episode": "eps_id", "step": "t"},
    "R": {"next_state": "next.state"},
}


def as_text(frame, spell=str):
    return frame.map(lambda cell: spell(cell) if isinstance(cell, list) else cell)


def by_r(frame, delimiter):
    with Path("log.txt").open("w", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(frame.columns)
        for number, row in enumerate(as_text(frame).astype(object).where(frame.notna(), "NA").to_numpy(), 1):
            writer.writerow([str(number), *(str(cell).upper() if isinstance(cell, bool) else cell for cell in row)])
    return "log.txt"


def with_totals(frame):
    text = as_text(frame, json.dumps).to_csv(index=False)
    Path("log.csv").write_text(f"{text}Grand total{',' * (frame.shape[1] - 1)}\n\nExported by the plant's historian\n")
    return "log.csv"


def workbook(frame):
    def cell(value):
        return None if pd.isna(value) else str(value) if getattr(value, "tzinfo", None) else value

    book = openpyxl.Workbook()
    book.active.append(list(frame.columns))
    for row in as_text(frame).to_numpy(dtype=object):
        book.active.append([str(one) if isinstance(one, int) and one > 2**53 else cell(one) for one in row])
    for rows in frame.groupby(frame.columns[0], sort=False).indices.values():
        book.active.merge_cells(start_row=rows[0] + 2, end_row=rows[-1] + 2, start_column=1, end_column=1)
    book.save("log.xlsx")
    return "log.xlsx"


def stream(frame):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    with pa.ipc.new_stream("log.arrows", table.schema) as writer:
        writer.write_table(table, max_chunksize=300)
    return "log.arrows"


def odd_types(frame):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    names = [uuid.UUID(bytes=np.random.default_rng(number).bytes(16)).bytes for number in frame.iloc[:, 0]]
    table = table.set_column(0, frame.columns[0], pa.array(names, pa.uuid()))
    return table.append_column("notes", pa.array([[("a", 1)]] * len(frame), pa.map_(pa.string(), pa.int8())))


def folder(frame):
    table = pa.Table.from_pandas(frame.assign(shard=frame.iloc[:, 0] % 3), preserve_index=False)
    parquet.write_to_dataset(table, "parts", partition_cols=["shard"], existing_data_behavior="delete_matching")
    return "parts"


FILES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "csv": lambda frame: as_text(frame).to_csv("log.csv") or "log.csv",
    "NumPy's lists": lambda frame: as_text(frame, lambda cell: str(np.array(cell))).to_csv("log.csv") or "log.csv",
    "R with spaces": lambda frame: by_r(frame, " "),
    "R with tabs": lambda frame: by_r(frame, "\t"),
    "totals": with_totals,
    "merged cells": workbook,
    "parquet": lambda frame: frame.to_parquet("log.parquet") or "log.parquet",
    "stream": stream,
    "reader": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "odd types": odd_types,
    "folder": folder,
}


def random_log(random, episodes=150):
    rows = []
    for episode in range(episodes):
        state = random.choice(["s", "t"], p=[0.8, 0.2])
        for step in range(1000):
            action = random.choice(["fast", "slow"])
            target = random.choice(
                ["s", "t", "m", "g", "u"], p=[0.1, 0.2, 0.3, *([0.3, 0.1] if action == "fast" else [0.39, 0.01])]
            )
            rows.append([episode, step, str(state), str(action), str(target), 1.0 + (action == "slow"), target in "gu"])
            if (state := target) in "gu":
                break
    return pd.DataFrame(rows, columns=["episode", "step", "state", "action", "next_state", "cost", "terminated"])
