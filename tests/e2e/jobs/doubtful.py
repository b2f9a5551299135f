"""Shuffles of every kind lose their executor between jobs. Reports how many maps of each run again."""

from collections.abc import Iterable

from harness import pause, report, sc, signals
from pyspark import RDD

log = signals / "maps"
shuffles: dict[str, RDD] = {}


def shuffle(name: str, parent: RDD) -> None:
    def count(rows: Iterable[object]) -> Iterable[object]:
        with log.open("a") as lines:
            lines.write(f"{name}\n")
        return rows

    shuffles[name] = parent.mapPartitions(count).partitionBy(2)


def pairs() -> RDD:
    return sc.parallelize([(number, number) for number in range(100)], 2)


for kind in ["plain", "cleaned", "renewed"]:
    shuffle(kind, pairs())
shuffle("barrier", pairs().barrier().mapPartitions(lambda rows: rows))
# Dealing out rows that come in any order is indeterminate.
shuffle("indeterminate", pairs().partitionBy(2).repartition(2))
for kind in list(shuffles):
    shuffle(f"after {kind}", shuffles[kind])
    shuffles[f"after {kind}"].count()
shuffles["cleaned"].cleanShuffleDependencies(True)
shuffles["renewed"].cleanShuffleDependencies(True)
shuffles["renewed"].count()

pause("mapped")
log.write_text("")
rows = [shuffled.count() for shuffled in shuffles.values()]
maps = log.read_text().splitlines()
report({"again": {name: maps.count(name) for name in shuffles}, "rows": rows})
sc.stop()
