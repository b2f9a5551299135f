"""Two bursts of work under dynamic allocation, each held until two executors have a task."""

import time

from harness import executors, pause, report, sc, signals, sums, wait_until

gate = signals / "gate"


def hold(number: int) -> int:
    while not gate.exists():
        time.sleep(0.05)
    return number


pause("idle")
held = sc.parallelize([1, 2], 2).map(hold)._jrdd.collectAsync()
wait_until(lambda: executors() == 2)
pause("busy")
wait_until(lambda: executors() == 2)
gate.touch()
held.get()
report(sorted(sums().collect()))
wait_until(lambda: executors() == 0)
pause("idle again")
sc.stop()
