"""What Redis knows of open scans. `scans.lua` makes each change atomic."""

from collections.abc import Iterable
from dataclasses import dataclass

from robustam.settings import Settings
from robustam.store.messages import USUAL, message
from robustam.store.script import PREFIX, Enclosed, Script

#: Nobody can tell how large an open scan will grow.
SCAN_LANE = "large"


@dataclass(frozen=True)
class Tally:
    """What a piece adds to its scan. The kinds are in words, and the same for all pieces."""

    frames: int
    bytes: int
    frame_kind: str
    position_kind: str


class ScanLedger:
    def __init__(self, script: Script, settings: Settings) -> None:
        self.settings, self._call, self._run = settings, script.call, script.run

    def append(
        self,
        job_id: str,
        holder: str,
        piece: str,
        tally: Tally,
        *,
        once: tuple[str, str] | None,
        blobs: Iterable[str],
        enclosed: Enclosed,
    ) -> str:
        """Gives "added", "repeated", or the reason for a refusal."""
        outcome: str = self._run(
            "append",
            job_id,
            holder,
            *(once or ("", "")),
            " ".join(blobs),
            piece,
            tally.frames,
            tally.bytes,
            int(self.settings.max_decoded_bytes),
            tally.frame_kind,
            tally.position_kind,
            self.settings.open_seconds,
            waking(job_id),
            enclosed=enclosed,
        )
        return outcome

    def pieces(self, job_id: str, first: int, end: int) -> list[str]:
        if end <= first:
            return []
        entries = self._call("LRANGE", f"{PREFIX}pieces:{job_id}", first, end - 1)
        return [entry.partition("\n")[2] for entry in entries]

    def is_open(self, job_id: str) -> bool:
        return bool(self._call("HEXISTS", f"{PREFIX}job:{job_id}", "open"))

    def close(self, job_id: str) -> None:
        self._run("close", job_id, waking(job_id))

    def close_forgotten(self) -> None:
        self._run("close_forgotten")

    def end_round(self, job_id: str, token: str) -> None:
        """Give up the slot. The job is queued again if it has changed meanwhile."""
        self._run("end_round", job_id, 0, token, waking(job_id))

    def seal(self, job_id: str, token: str, blobs: Iterable[str], spec: str) -> bool:
        return bool(self._run("seal", job_id, 0, token, " ".join(blobs), spec))


def waking(job_id: str) -> str:
    """The message that is published if an open job was waiting for a change."""
    return message(SCAN_LANE, job_id, 0, USUAL)
