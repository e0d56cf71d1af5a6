"""A note on disk of each real episode as it begins, so that none is lost for its outcome when a run is broken off."""

import struct
import zlib
from pathlib import Path
from typing import NamedTuple

ENTRY, BLANK, HARMED = struct.Struct("<qqq"), -1, -2


class Owed(NamedTuple):
    """An episode that must count as a failure. `pair` is its last on a table, and `HARMED` for a system's accident."""

    pair: int
    arm: int

    def was_played_by(self, arm: str) -> bool:
        return self.arm == _code(arm)


class Journal:
    """Keeps the episode in play and those that failed. `owed` has those past `counted`, and `arm` is playing."""

    def __init__(self, path: Path, counted: int) -> None:
        entries = ENTRY.iter_unpack(path.read_bytes()) if path.exists() else ()
        self.owed = {episode: Owed(*rest) for episode, *rest in entries if episode >= counted}
        self._file = path.open("r+b" if path.exists() else "wb", buffering=0)
        self._end, self.arm = self._file.seek(0, 2), ""

    def note(self, episode: int, pair: int = BLANK) -> None:
        self._file.seek(self._end)
        self._file.write(ENTRY.pack(episode, pair, _code(self.arm)))

    def ended(self, failed: bool) -> None:
        if failed:
            self._end += ENTRY.size
        else:
            self.note(BLANK)

    def close(self) -> None:
        self._file.close()


def _code(name: str) -> int:
    return zlib.crc32(name.encode())
