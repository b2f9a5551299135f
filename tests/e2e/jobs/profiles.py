"""One stage on the default executors, and one on larger ones."""

from harness import pause, report, sc, sums
from pyspark.resource import ExecutorResourceRequests, ResourceProfileBuilder

larger = ExecutorResourceRequests().cores(2).memory("700m").pysparkMemory("3g").offheapMemory("50m")
profile = ResourceProfileBuilder().require(larger).build
report(sorted(sums().withResources(profile).collect()))
pause("done")
sc.stop()
