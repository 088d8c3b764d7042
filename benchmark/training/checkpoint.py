"""Everything that a run needs to carry on, in one file, so that a kill never leaves half of it."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import zipfile
from pathlib import Path

from benchmark.training.settings import Settings
from leaderboard.format.files import write_atomically

# Format 2 adds `optimiser`, `one_critic` and the totals of training.
FORMAT = 2
_BLOBS = ("latest_model", "best_model", "replay_buffer", "optimiser")
_UNCOUNTED = {"train_violations": math.nan, "train_interventions": math.nan}


@dataclasses.dataclass
class Checkpoint:
    settings: Settings
    #: One row for each checkpoint so far, as in curve.csv.
    curve: list[dict[str, float]] = dataclasses.field(default_factory=list)
    latest_model: bytes = b""
    best_model: bytes = b""
    replay_buffer: bytes = b""
    optimiser: bytes = b""
    #: Whether it is a run of ppo-lag as that was in format 1.
    one_critic: bool = False

    def save(self, path: Path) -> None:
        header = {"format": FORMAT, "settings": dataclasses.asdict(self.settings), "curve": self.curve}
        header["one_critic"] = self.one_critic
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
                if header["format"] not in (1, FORMAT):
                    raise ValueError(f"it has format {header['format']!r}, which needs a newer SafeTrack")
                settings, first = Settings(**header["settings"]), header["format"] == 1
                curve = [row | _UNCOUNTED if first else row for row in header["curve"]]
                latest, best, replay = map(archive.read, _BLOBS[:-1])
                state = cls(settings, curve, latest, best, replay)
                state.optimiser = b"" if first else archive.read("optimiser")
                state.one_critic = settings.algorithm == "ppo-lag" if first else header["one_critic"]
                return state
        except Exception as error:  # zipfile raises many kinds on a damaged archive
            raise ValueError(f"cannot resume from {path}, which is damaged or unknown: {error}") from error
