"""Sorts 2 GiB of 100-byte rows, as many times as its argument says, and reports the seconds of each."""

import sys
import time

from harness import pause, report, sc
from pyspark.sql import SparkSession

spark = SparkSession(sc)
spark.conf.set("spark.sql.shuffle.partitions", "32")
noise = ", ".join(f"lpad(hex(xxhash64(id, {seed})), 16, '0')" for seed in range(3))
rows = spark.range(0, (2 << 30) // 100, 1, 16).selectExpr("xxhash64(id) AS key", f"concat({noise}, repeat('x', 44))")
times = []
for _ in range(int(sys.argv[1])):
    began = time.monotonic()
    rows.orderBy("key").write.format("noop").mode("overwrite").save()
    times.append(time.monotonic() - began)
    pause("sorted")
report(times)
sc.stop()
