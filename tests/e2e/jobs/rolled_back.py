"""The first stage gives other keys on every run, so the loss of an executor in the second rolls that one back.

The replacement then offers the second stage's old outputs. It needs two executors with one core each.
"""

import random
import time
from collections.abc import Iterable

from harness import pause, report, sc, signals, wait_until
from pyspark.sql import Row, SparkSession

spark = SparkSession(sc)
spark.conf.set("spark.sql.adaptive.enabled", "false")
killed, rerun, held, replaced = (signals / name for name in ["killed", "rerun", "held", "replaced"])
waiting = [signals / "waiting-6", signals / "waiting-7"]


def source(index: int, _: object) -> list[tuple[int, int]]:
    if killed.exists():
        try:
            # This one ends, and causes the rollback.
            rerun.touch(exist_ok=False)
        except FileExistsError:
            held.touch()
            while not replaced.exists():
                time.sleep(0.05)
    dice = random.SystemRandom()
    return [(index * 1000 + number, dice.randrange(1 << 30)) for number in range(1000)]


def middle(index: int, rows: Iterable[Row]) -> Iterable[tuple[int, int]]:
    if index >= 6:
        waiting[index - 6].touch()
        while not killed.exists():
            time.sleep(0.05)
    return ((row[0], 1) for row in rows)


wait_until(lambda: sc._jsc.sc().getExecutorIds().size() == 2)
frame = spark.createDataFrame(sc.parallelize(range(8), 8).mapPartitionsWithIndex(source), "id long, k long")
kept = frame.repartition(8, "k").rdd.mapPartitionsWithIndex(middle).partitionBy(2).keys().cache()
job = kept._jrdd.collectAsync()
wait_until(lambda: all(path.exists() for path in waiting))
pause("mapped")
killed.touch()
wait_until(held.exists)
pause("rolled back")
replaced.touch()
job.get()
ids = kept.collect()
report([len(ids), len(set(ids))])
sc.stop()
