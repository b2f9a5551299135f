"""The hunt's faults. Each is called while tasks wait at the gate, and returns whether it struck."""

import contextlib
import fcntl
import json
import random
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import pause, sc, signals
from hunt_gate import Gate

# Where the shuffle files are. Celeborn has none.
FILES = sc.getConf().get("spark.test.files")
# A stall ends once the job has been unable to get on for so many seconds.
QUIET = 3

# The kernel sends this to the holder of a lease when another process wants the file.
signal.signal(signal.SIGIO, signal.SIG_IGN)


def ask(request: object) -> None:
    """Has the test do something to the cluster."""
    (signals / "request").write_text(json.dumps(request))
    pause("asked")


@dataclass(frozen=True)
class Scene:
    dice: random.Random
    gate: Gate
    began: float
    ended: threading.Event

    def wait_until(self, condition: Callable[[], object]) -> bool:
        """Gives up when the job ends."""
        while not condition():
            if self.ended.wait(0.1):
                return False
        return True

    def files(self) -> list[Path]:
        """The shuffle files that this job has written."""
        own = []
        for path in sorted(Path(FILES).glob("*/*/*/shuffle_*")) + sorted(Path(FILES).glob("*/*.*")):
            with contextlib.suppress(FileNotFoundError):
                if path.stat().st_mtime >= self.began:
                    own.append(path)
        return own

    def kill_held_tasks(self) -> bool:
        interrupts = self.dice.random() < 0.5
        killed = [sc._jsc.sc().killTaskAttempt(task, interrupts, "hunted") for _, task in self.gate.held()]
        return any(killed)


def early_replacement(scene: Scene) -> bool:
    ask({"crash": scene.dice.randrange(2)})
    ask("replace")
    return True


def late_replacement(scene: Scene) -> bool:
    ask({"crash": scene.dice.randrange(2)})
    scene.gate.mark("struck")
    scene.wait_until(lambda: scene.gate.marks("delayed"))
    ask("replace")
    return True


def killed_tasks(scene: Scene) -> bool:
    return scene.kill_held_tasks()


def straggler(scene: Scene) -> bool:
    """One task waits until Spark starts a second copy, and then the two race."""
    [(partition, _)] = scene.gate.held()
    deadline = time.monotonic() + 30

    def has_copy() -> bool:
        return len(scene.gate.marks(f"entered-{scene.gate.stage}-{partition}-*")) > 1

    scene.wait_until(lambda: has_copy() or time.monotonic() > deadline)
    return has_copy()


@contextlib.contextmanager
def stalled(scene: Scene) -> Iterator[bool]:
    if FILES is None:
        ask(scene.dice.choice(["stall reads", "stall reads", "stall writes"]))
        yield True
        ask("resume")
        return
    with contextlib.ExitStack() as leases:
        has_lease = False
        for path in scene.files():
            # Whoever opens a file waits for its lease to end. One that is open already gets none.
            with contextlib.suppress(BlockingIOError, FileNotFoundError):
                fcntl.fcntl(leases.enter_context(path.open()), fcntl.F_SETLEASE, fcntl.F_WRLCK)
                has_lease = True
        yield has_lease


def slow_store(scene: Scene) -> bool:
    with stalled(scene) as is_stalled:
        scene.gate.mark("struck")
        if scene.dice.random() < 0.3:
            scene.kill_held_tasks()
        entered = None
        while entered != (entered := len(scene.gate.marks("entered-*"))):
            scene.ended.wait(QUIET)
    return is_stalled


def lost_worker(scene: Scene) -> bool:
    """Where the data is in files, a third of them go."""
    if FILES is None:
        ask("kill worker")
        scene.gate.mark("struck")
        scene.ended.wait()
        ask("restart worker")
        return True
    files = scene.files()
    lost = scene.dice.sample(files, (len(files) + 2) // 3)
    for path in lost:
        path.unlink(missing_ok=True)
    return bool(lost)


FAULTS = [early_replacement, late_replacement, killed_tasks, straggler, slow_store, lost_worker]
