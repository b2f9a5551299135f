"""Submits through Airflow's own hook, and prints what the hook made of it.

Usage: airflow_hook.py MASTER KEY=VALUE...
"""

import json
import os
import sys

os.environ["AIRFLOW_CONN_SPARK"] = json.dumps(
    {"conn_type": "spark", "host": sys.argv[1], "extra": {"deploy-mode": "cluster", "namespace": "default"}}
)

from airflow.providers.apache.spark.hooks.spark_submit import SparkSubmitHook

hook = SparkSubmitHook(conn_id="spark", name="Nightly ETL", conf=dict(pair.split("=", 1) for pair in sys.argv[2:]))
error = None
try:
    hook.submit("local:///opt/app.py")
except Exception as failure:  # noqa: BLE001 - its class differs between Airflow releases
    error = str(failure)
seen = {"pod": hook._kubernetes_driver_pod, "application": hook._kubernetes_application_id, "code": hook._spark_exit_code}
print("hook:", json.dumps(seen | {"error": error}))
