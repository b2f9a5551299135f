"""The first stage gives other keys on every run, so the loss of an executor in the second rolls that one back.

The replacement then offers the second stage's old outputs. It needs two executors with one core each.
"""

import contextlib
import itertools
import random
import time
from collections.abc import Iterable
from pathlib import Path

from harness import pause, report, sc, signals
from pyspark.sql import Row, SparkSession

spark = SparkSession(sc)
spark.conf.set("spark.sql.adaptive.enabled", "false")
killed = signals / "killed"
replaced = signals / "replaced"


def hold(signal: Path) -> None:
    while not signal.exists():
        time.sleep(0.05)


def arrive(stage: str) -> int:
    """Numbers the tasks of a stage as they come."""
    for number in itertools.count():
        with contextlib.suppress(FileExistsError):
            (signals / f"{stage}-{number}").touch(exist_ok=False)
            break
    return number


def arrive_in_pairs(stage: str) -> int:
    """Gives each executor half of the tasks."""
    number = arrive(stage)
    hold(signals / f"{stage}-{number | 1}")
    return number


def source(index: int, _: object) -> list[tuple[int, int]]:
    if not killed.exists():
        arrive_in_pairs("source")
    elif arrive("rerun") > 0:
        # The one before it has ended, and caused the rollback.
        hold(replaced)
    dice = random.SystemRandom()
    return [(index * 1000 + number, dice.randrange(1 << 30)) for number in range(1000)]


def middle(rows: Iterable[Row]) -> Iterable[tuple[int, int]]:
    if not killed.exists() and arrive_in_pairs("middle") >= 6:
        hold(killed)
    return ((row[0], 1) for row in rows)


frame = spark.createDataFrame(sc.parallelize(range(8), 8).mapPartitionsWithIndex(source), "id long, k long")
kept = frame.repartition(8, "k").rdd.mapPartitions(middle).partitionBy(2).keys().cache()
job = kept._jrdd.collectAsync()
hold(signals / "middle-7")
pause("mapped")
killed.touch()
hold(signals / "rerun-1")
pause("rolled back")
replaced.touch()
job.get()
ids = kept.collect()
report([len(ids), len(set(ids))])
sc.stop()
