"""The hunt's jobs. Each returns what Spark answered, and what plain Python says that it should have."""

import hashlib
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from operator import add

from harness import sc
from hunt_gate import Gate
from pyspark import RDD, BarrierTaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as f

Answers = tuple[object, object]
TASKS = 8

spark = SparkSession(sc)
for key, value in {
    "spark.sql.shuffle.partitions": str(TASKS),
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "10k",
    "spark.sql.adaptive.skewJoin.skewedPartitionFactor": "2",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "1k",
    "spark.sql.adaptive.coalescePartitions.minPartitionSize": "1k",
}.items():
    spark.conf.set(key, value)


def configure(*, adaptive: bool, cleans_up: bool = False) -> None:
    spark.conf.set("spark.sql.adaptive.enabled", adaptive)
    spark.conf.set("spark.sql.classic.shuffleDependency.fileCleanup.enabled", cleans_up)


def gated(rdd: RDD, gate: Gate, stage: int) -> RDD:
    def enter(rows: Iterable[object]) -> Iterable[object]:
        gate.enter(stage)
        return rows

    return rdd.mapPartitions(enter)


def gated_frame(frame: DataFrame, gate: Gate, stage: int) -> DataFrame:
    # Each task unpickles a list of its own.
    entered: list[bool] = []

    def enter() -> bool:
        if not entered:
            entered.append(True)
            gate.enter(stage)
        return True

    return frame.where(f.udf(enter, "boolean", useArrow=False).asNondeterministic()())


def numbers(count: int, gate: Gate) -> RDD:
    return gated(sc.parallelize(range(count), TASKS), gate, 0)


def ids(count: int, gate: Gate) -> DataFrame:
    return gated_frame(spark.range(0, count, 1, TASKS), gate, 0)


def interlude(gate: Gate) -> None:
    """Lets a fault strike between two jobs."""
    gated(sc.parallelize(range(TASKS), TASKS), gate, 1).count()


def rows(frame: DataFrame) -> list[tuple]:
    return [tuple(row) for row in frame.collect()]


def md5(number: int) -> str:
    return hashlib.md5(str(number).encode()).hexdigest()


def join(dice: random.Random, gate: Gate) -> Answers:
    configure(adaptive=dice.random() < 0.5)
    count, keys = dice.randrange(3000, 5000), dice.randrange(200, 400)
    left = ids(count, gate).selectExpr("id", f"id % {keys} as key")
    right = spark.range(50, keys, 1, 2).selectExpr("id as key", "id * id as weight")
    joined = gated_frame(left.join(right, "key"), gate, 1)
    totals = joined.groupBy(f.expr("id % 97")).agg(f.expr("sum(id + weight)"))
    expected: Counter[int] = Counter()
    for number in range(count):
        if number % keys >= 50:
            expected[number % 97] += number + (number % keys) ** 2
    return sorted(rows(totals)), sorted(expected.items())


def skew(dice: random.Random, gate: Gate) -> Answers:
    configure(adaptive=True)
    count, hot = dice.randrange(3000, 5000), dice.randrange(100)
    left = ids(count, gate).selectExpr(f"if(id % 10 > 0, {hot}, id % 97) as key", "md5(string(id))")
    joined = gated_frame(left.join(spark.range(0, 100, 1, 2).toDF("key"), "key"), gate, 1)
    answer = sorted(rows(joined))
    assert "skew=true" in joined._jdf.queryExecution().executedPlan().toString(), "no partition was split"
    return answer, sorted((hot if number % 10 else number % 97, md5(number)) for number in range(count))


def changing_keys(dice: random.Random, gate: Gate) -> Answers:
    """Rows go elsewhere on every run. Before 4.1, Spark copes only if it can tell so from the lineage."""
    configure(adaptive=False)
    count = dice.randrange(2000, 4000)
    if dice.random() < 0.7 and not sc.version.startswith("3."):
        keyed = numbers(count, gate).map(lambda number: (number, random.SystemRandom().randrange(1 << 30)))
        scattered = spark.createDataFrame(keyed, "id long, key long").repartition(TASKS, "key").rdd
    else:

        def reorder(pairs: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
            return sorted(pairs, key=lambda _: random.SystemRandom().random())

        unordered = sc.parallelize(range(count), 2).map(lambda number: (number, 0)).partitionBy(TASKS)
        scattered = gated(unordered, gate, 0).mapPartitions(reorder).repartition(TASKS)
    gathered = gated(scattered, gate, 1).map(lambda row: (row[0], 0)).partitionBy(TASKS)
    return sorted(gated(gathered, gate, 2).keys().collect()), list(range(count))


def barrier(dice: random.Random, gate: Gate) -> Answers:
    """Two tasks share out the rows anew on every run, so only outputs of one run fit together."""
    count = dice.randrange(2000, 4000)

    def share(_: object) -> Iterator[tuple[int, int]]:
        task = BarrierTaskContext.get()
        agreed = random.Random(task.allGather(str(random.SystemRandom().random()))[0])
        gate.enter(0)
        return ((number, 0) for number in range(count) if agreed.randrange(2) == task.partitionId())

    shared = sc.parallelize(range(2), 2).barrier().mapPartitions(share).partitionBy(TASKS)
    return sorted(gated(shared, gate, 1).keys().collect()), list(range(count))


def limit(dice: random.Random, gate: Gate) -> Answers:
    configure(adaptive=dice.random() < 0.5)
    count, few = dice.randrange(3000, 5000), dice.randrange(1, 300)
    texts = gated_frame(ids(count, gate).selectExpr("md5(string(id)) as text").repartition(TASKS), gate, 1)
    expected = sorted((md5(number),) for number in range(count))
    if dice.random() < 0.5:
        answer = rows(texts.orderBy("text").limit(few))
        expected = expected[:few]
    else:
        answer = rows(texts.orderBy("text"))
    some = spark.range(0, count, 1, 2).repartition(3, "id").limit(few).distinct().count()
    return (answer, some), (expected, few)


def pipe(dice: random.Random, gate: Gate) -> Answers:
    """Tasks end while their feeders still read. The next ones pause with rows in hand."""
    configure(adaptive=False)
    count = dice.randrange(4000, 6000)
    strings = sc._jvm.org.apache.spark.sql.Encoders.STRING()
    texts = ids(count, gate).repartition(4, "id").selectExpr("string(id)")
    lines = getattr(texts._jdf, "as")(strings).javaRDD()
    impatient = lines.pipe(["sh", "-c", "sleep 0.3; echo x; exec sleep 20"])
    first_lines = spark._jsparkSession.createDataset(impatient.rdd(), strings).limit(1).javaRDD()
    nap = "monotonically_increasing_id() % 8589934592 > 0 or java_method('java.lang.Thread', 'sleep', 4000L) > ''"
    negatives = gated_frame(spark.range(-20_000, 0, 1, 2), gate, 2).repartition(4, "id").where(nap)
    lines.count()
    interlude(gate)
    first_count = first_lines.count()
    totals = rows(negatives.agg(f.count("*"), f.sum("id")))
    piped = sorted(map(int, lines.pipe("cat").collect().toString()[1:-1].split(",")))
    return (first_count, totals, piped), (1, [(20_000, sum(range(-20_000, 0)))], list(range(count)))


def reuse(dice: random.Random, gate: Gate) -> Answers:
    """Shuffles serve several jobs, and several parts of one, and Spark removes them in between."""
    configure(adaptive=dice.random() < 0.5, cleans_up=True)
    count, keys = dice.randrange(2000, 4000), dice.randrange(50, 100)
    sums = numbers(count, gate).map(lambda number: (number % keys, number)).reduceByKey(add, TASKS)
    counts = spark.range(0, count, 1, 2).groupBy(f.expr(f"id % {keys}")).count()
    twice = counts.union(counts)
    answers = [sorted(sums.collect()), sorted(rows(twice))]
    interlude(gate)
    answers.append(sorted(sums.collect()))
    sums.cleanShuffleDependencies(True)
    answers += [sorted(gated(sums, gate, 2).collect()), sorted(rows(twice))]
    right_sums = [(key, sum(range(key, count, keys))) for key in range(keys)]
    right_counts = sorted([(key, len(range(key, count, keys))) for key in range(keys)] * 2)
    return answers, [right_sums, right_counts, right_sums, right_sums, right_counts]


@dataclass(frozen=True)
class Job:
    run: Callable[[random.Random, Gate], Answers]
    stages: list[int]
    """Those that have tasks enough for a fault to strike amid them. One that is listed twice is likelier."""
    refusal: str | None = None
    """What Spark says when it gives up such a job by design."""


JOBS = [
    Job(join, [0, 1, 1]),
    Job(skew, [0, 1, 1]),
    Job(changing_keys, [0, 1, 1, 1, 2], refusal="indeterminate|cannot rollback"),
    Job(barrier, [1]),
    Job(limit, [0, 1, 1]),
    Job(pipe, [1]),
    Job(reuse, [0, 1, 1, 2]),
]
