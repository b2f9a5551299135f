"""Several contexts in one JVM, as in a notebook. It plays their agent, through files."""

import json
import os
from pathlib import Path
from time import sleep
from typing import Any

from pyspark import SparkConf, SparkContext

home = Path(os.environ["FIRESTEEL_HOME"])


class Agent:
    """The other end of the `firesteel` in `home`, which copies between its streams and files."""

    def __init__(self) -> None:
        self.output = (home / "says").open("w", buffering=1)
        self.lines_read = 0

    def say(self, message: object) -> None:
        print(json.dumps(message), file=self.output)

    def hear(self, field: str) -> Any:
        """The field, from the next message that has it."""
        while True:
            lines = (home / "heard").read_text().split("\n")[self.lines_read : -1]
            for line in lines:
                self.lines_read += 1
                message = json.loads(line)
                if isinstance(message, dict) and field in message:
                    return message[field]
            sleep(0.05)

    def wait_for_exit(self) -> None:
        while not (home / "exited").exists():
            sleep(0.05)
        (home / "exited").unlink()
        (home / "heard").write_text("")


seen: dict[str, object] = {}

sc = SparkContext(conf=SparkConf().set("spark.kubernetes.container.image", "${system:test.image}"))
jvm: Any = sc._jvm
context = sc._jsc.sc()  # type: ignore[union-attr]
agent = Agent()
seen["image"] = agent.hear("conf")["spark.kubernetes.container.image"]

# A message that throws, then a question that must still be answered.
agent.say({"remember": []})
agent.say({"bar": 7})
seen["barred"] = agent.hear("executor")

# Spark removes the barred executor. The addition shows when that has been heard, and it is
# followed by no removal, as if the listener bus had dropped one.
events = jvm.org.apache.spark.scheduler
context.listenerBus().post(events.SparkListenerExecutorRemoved(0, "7", "its pod is leaving"))
info = events.cluster.ExecutorInfo("host", 1, jvm.PythonUtils.toScalaMap({}))
context.listenerBus().post(events.SparkListenerExecutorAdded(0, "8", info))
seen["unheard removal"] = [agent.hear("executor"), agent.hear("executor")]
seen["still barred"] = context.schedulerBackend().isExecutorExcluded("7", "host")

sc.stop()
agent.wait_for_exit()

sc = SparkContext()
context = sc._jsc.sc()  # type: ignore[union-attr]
agent = Agent()
agent.hear("conf")
agent.say({"fail": [11, "too many failures"]})
agent.wait_for_exit()
seen["stopped by a failure"] = context.isStopped()
seen["the JVM lives"] = jvm.java.lang.Math.abs(-1) == 1

(home / "report").write_text(json.dumps(seen))
