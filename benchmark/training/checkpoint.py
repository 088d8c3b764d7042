"""Everything that a run needs to carry on, in one file, so that a kill never leaves half of it."""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
from pathlib import Path

from benchmark.training.settings import Settings
from leaderboard.format.files import write_atomically

FORMAT = 1
_BLOBS = ("latest_model", "best_model", "replay_buffer")


@dataclasses.dataclass
class Checkpoint:
    settings: Settings
    #: One row for each checkpoint so far, as in curve.csv.
    curve: list[dict[str, float]] = dataclasses.field(default_factory=list)
    latest_model: bytes = b""
    best_model: bytes = b""
    replay_buffer: bytes = b""

    def save(self, path: Path) -> None:
        header = {"format": FORMAT, "settings": dataclasses.asdict(self.settings), "curve": self.curve}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("header.json", json.dumps(header))
            for name in _BLOBS:
                archive.writestr(name, getattr(self, name))
        write_atomically(path, content.getvalue())

    @classmethod
    def load(cls, path: Path) -> Checkpoint:
        try:
            with zipfile.ZipFile(path) as archive:
                header = json.loads(archive.read("header.json"))
                if header["format"] != FORMAT:
                    raise ValueError(f"it has format {header['format']!r}, which needs a newer SafeTrack")
                return cls(Settings(**header["settings"]), header["curve"], *map(archive.read, _BLOBS))
        except Exception as error:  # zipfile raises many kinds on a damaged archive
            raise ValueError(f"cannot resume from {path}, which is damaged or unknown: {error}") from error
