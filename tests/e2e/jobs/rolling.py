"""A stage of 24 maps, four of which wait halfway while the test does something to the store."""

import random
import time
import zlib
from collections.abc import Iterable, Iterator

from harness import maps_run, report, sc, signals

MAPS = 24
PAUSING_MAPS = (4, 9, 14, 19)
# Half of them fill a push to each of two workers.
ROWS = 400
ROW_BYTES = 10_000
Row = tuple[int, bytes]


def rows_of(index: int) -> list[Row]:
    noise = random.Random(index)
    count = ROWS if index in PAUSING_MAPS else ROWS // 10
    return [(key, noise.randbytes(ROW_BYTES)) for key in range(count)]


def run_map(index: int, _: Iterable[int]) -> Iterator[Row]:
    with (signals / "maps").open("a") as lines:
        lines.write(f"{index}\n")
    rows = rows_of(index)
    yield from rows[: ROWS // 2]
    if index in PAUSING_MAPS:
        signal = signals / f"map {index}"
        signal.touch()
        while signal.exists():
            time.sleep(0.05)
    yield from rows[ROWS // 2 :]


def digest(row: Row) -> tuple[int, int]:
    return row[0], zlib.crc32(row[1])


shuffled = sc.parallelize(range(MAPS), MAPS).mapPartitionsWithIndex(run_map).partitionBy(4)
found = sorted(shuffled.map(digest).collect())
expected = sorted(digest(row) for index in range(MAPS) for row in rows_of(index))
report({"is right": found == expected, "maps": maps_run()})
sc.stop()
