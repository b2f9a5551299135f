"""For each checksum algorithm, a shuffle that is read again after the test has rewritten its files."""

import sys
from operator import add

import harness
from pyspark import SparkConf, SparkContext

harness.sc.stop()
results = []
for algorithm in sys.argv[1:]:
    with SparkContext(conf=SparkConf().set("spark.shuffle.checksum.algorithm", algorithm)) as sc:
        # The last map has no records, and most partitions are empty.
        numbers = sc.parallelize(range(10_000), 3).union(sc.parallelize([], 1))
        shuffled = numbers.map(lambda n: (n % 3, n)).reduceByKey(add, 5)
        shuffled.count()
        harness.pause(algorithm)
        results.append(sorted(shuffled.collect()))
harness.report(results)
