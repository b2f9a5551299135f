"""A shuffle that is read again after every executor has gone."""

from harness import counted_sums, executors, maps_run, pause, report, sc, wait_until

shuffled = counted_sums()
shuffled.count()
wait_until(lambda: executors() == 0)
pause("mapped")
report({"sums": sorted(shuffled.collect()), "maps": maps_run()})
sc.stop()
