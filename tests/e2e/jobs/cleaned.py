"""Spark removes the data of shuffles that are still in use, and expects their stages to run again."""

from harness import report, sc, sums
from pyspark.sql import SparkSession

spark = SparkSession(sc)
spark.conf.set("spark.sql.shuffle.partitions", "2")
spark.conf.set("spark.sql.classic.shuffleDependency.fileCleanup.enabled", "true")
results: dict[str, list[object]] = {"sums": [], "rows": []}

shuffled = sums()
# One stage reads more shuffles than it has attempts.
joined = spark.range(0, 3, 1, 2)
for size in range(4, 8):
    joined = joined.join(spark.range(0, size, 1, 2).hint("merge"), "id")

for _ in range(3):
    results["sums"].append(sorted(shuffled.collect()))
    shuffled.cleanShuffleDependencies(True)
    results["rows"].append(sorted(row.id for row in joined.collect()))
shuffled.count()
report(results)
sc.stop()
