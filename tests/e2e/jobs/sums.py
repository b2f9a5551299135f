"""One shuffle."""

from harness import pause, report, sc, sums

report(sorted(sums().collect()))
pause("done")
sc.stop()
