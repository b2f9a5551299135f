"""For each seed among the arguments, a job meets a fault. It needs two executors with two cores each.

`tests/src/hunt.rs` picks the Spark and the store by the seed, breaks the cluster on request, and judges.
"""

import gc
import os
import random
import re
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import executors, sc, signals, wait_until
from hunt_faults import FAULTS, Scene, ask, late_replacement, straggler
from hunt_gate import Gate
from hunt_jobs import JOBS, Job

SETUPS = 6
# After so many seconds a job is taken to hang.
PATIENCE = 300


def strike(fault: Callable[[Scene], bool], scene: Scene) -> bool:
    try:
        if not scene.wait_until(scene.gate.held):
            return False
        # The tasks that were let through get to finish.
        time.sleep(1)
        return fault(scene)
    finally:
        scene.gate.mark("struck")
        scene.gate.mark("replaced")


def judge(job: Job, dice: random.Random, gate: Gate) -> tuple[str, str]:
    try:
        answer, expected = job.run(dice, gate)
    except Exception as error:  # noqa: BLE001
        is_by_design = job.refusal is not None and re.search(job.refusal, str(error))
        return "refused" if is_by_design else "failed", " ".join(str(error).split())[:600]
    if answer == expected:
        return "right", ""
    start = max(len(os.path.commonprefix([str(answer), str(expected)])) - 30, 0)
    return "wrong", f"...{str(answer)[start:][:90]}... for ...{str(expected)[start:][:90]}..."


def hunt(seed: int) -> dict[str, object]:
    # The numbers of jobs and of faults share no factor, so successive turns go through every pair.
    turn, setup = divmod(seed, SETUPS)
    job = JOBS[(turn + setup) % len(JOBS)]
    fault = FAULTS[(turn + 5 * setup) % len(FAULTS)]
    dice = random.Random(seed)
    # A late replacement is one that comes while an earlier stage runs again.
    first_stage = 1 if fault is late_replacement else 0
    gate = Gate(
        directory=signals / f"seed-{seed}",
        stage=max(dice.choice(job.stages), first_stage),
        skip=dice.randrange(4, 7),
        holds_one=fault is straggler,
        reruns_before_replacement=dice.randrange(1, 3) if fault is late_replacement else None,
    )
    gate.directory.mkdir()
    speculates = dice.random() < 0.25 or fault is straggler
    sc._jsc.sc().conf().set("spark.speculation.multiplier", "2" if speculates else "100000")
    wait_until(lambda: executors() == 2)

    scene = Scene(random.Random(dice.random()), gate, time.time(), threading.Event())
    watchdog = threading.Timer(PATIENCE, sc.cancelAllJobs)
    watchdog.start()
    with ThreadPoolExecutor(1) as beside:
        struck = beside.submit(strike, fault, scene)
        outcome, detail = judge(job, dice, gate)
        scene.ended.set()
    watchdog.cancel()
    pair = f"{job.run.__name__}, {fault.__name__} in stage {gate.stage}".replace("_", " ")
    return {"seed": seed, "pair": pair, "struck": struck.result(), "outcome": outcome, "detail": detail}


sc.addPyFile(str(Path(__file__).with_name("hunt_gate.py")))
for argument in sys.argv[1:]:
    ask({"verdict": hunt(int(argument))})
    # Spark cleans up after this job while the next one runs.
    gc.collect()
    sc._jvm.System.gc()
ask("end")
sc.stop()
