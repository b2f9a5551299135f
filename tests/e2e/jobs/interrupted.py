"""A shuffle whose reduce stage waits, before it reads anything, until the test has had its way."""

import time

from harness import counted_sums, maps_run, pause, report, sc, signals, wait_until

started, gate = signals / "started", signals / "gate"


def hold(number: int) -> tuple[int, int]:
    started.touch()
    while not gate.exists():
        time.sleep(0.05)
    return number, number


# The first task of the last stage is the one that waits, and the executor has one core.
held = sc.parallelize([-1], 1).map(hold).union(counted_sums())
kept = held.cache()
job = kept._jrdd.collectAsync()
wait_until(started.exists)
pause("mapped")
gate.touch()
job.get()
report({"sums": sorted(kept.collect())[1:], "maps": maps_run()})
sc.stop()
