"""Holds the tasks of a hunted job, so that a fault strikes where its seed says. Executors import this."""

import time
from dataclasses import dataclass
from pathlib import Path

from pyspark import TaskContext


@dataclass(frozen=True)
class Gate:
    """Tasks and the driver share `directory`. A job numbers its stages from 0."""

    directory: Path
    stage: int
    """The stage that waits for the fault."""
    skip: int
    """How many of its tasks pass first."""
    holds_one: bool
    reruns_before_replacement: int | None

    def enter(self, stage: int) -> None:
        task = TaskContext.get()
        name = f"{stage}-{task.partitionId()}-{task.taskAttemptId()}"
        earlier = len(self.marks(f"entered-{stage}-*"))
        self.mark(f"entered-{name}")
        if not self.marks("struck"):
            if stage == self.stage and earlier >= self.skip and (not self.holds_one or self.claim("straggler")):
                self.mark(f"held-{name}")
                self.wait_for("struck")
        elif self.reruns_before_replacement is not None and stage < self.stage:
            may_pass = any(self.claim(f"rerun-{turn}") for turn in range(self.reruns_before_replacement))
            if not may_pass:
                self.mark("delayed")
                self.wait_for("replaced")

    def held(self) -> list[tuple[int, int]]:
        """The partition and the id of each task that waits, or has waited, for the fault."""
        names = [path.name.split("-") for path in self.marks("held-*")]
        return [(int(partition), int(task)) for _, _, partition, task in names]

    def mark(self, name: str) -> None:
        (self.directory / name).touch()

    def marks(self, pattern: str) -> list[Path]:
        return list(self.directory.glob(pattern))

    def claim(self, name: str) -> bool:
        try:
            (self.directory / name).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def wait_for(self, name: str) -> None:
        while not (self.directory / name).exists():
            time.sleep(0.1)
