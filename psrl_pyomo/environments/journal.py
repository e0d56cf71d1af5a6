"""A note on disk of each real episode as it begins, so that none is lost for its outcome when a run is broken off."""

import struct
from pathlib import Path

ENTRY, BLANK = struct.Struct("<qq"), -1


class Journal:
    """It keeps the episode in play and those that failed. `owed` has those past `counted`, each with its last pair."""

    def __init__(self, path: Path, counted: int) -> None:
        entries = ENTRY.iter_unpack(path.read_bytes()) if path.exists() else ()
        self.owed = {episode: pair for episode, pair in entries if episode >= counted}
        self._file = path.open("r+b" if path.exists() else "wb", buffering=0)
        self._end = self._file.seek(0, 2)

    def note(self, episode: int, pair: int = BLANK) -> None:
        self._file.seek(self._end)
        self._file.write(ENTRY.pack(episode, pair))

    def ended(self, failed: bool) -> None:
        if failed:
            self._end += ENTRY.size
        else:
            self.note(BLANK)

    def close(self) -> None:
        self._file.close()
