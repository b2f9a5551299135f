# The job of pi.conf as a SparkApplication: firesteel submit --master sandbox -f examples/pi.yaml
apiVersion: sparkoperator.k8s.io/v1beta2
kind: SparkApplication
metadata:
  name: pi
spec:
  type: Python
  mode: cluster
  image: apache/spark:4.3.0
  sparkVersion: 4.3.0
  mainApplicationFile: local:///opt/spark/examples/src/main/python/pi.py
  batchScheduler: volcano
  driver:
    cores: 1
    memory: 1g
  executor:
    instances: 2
    memory: 2g
    tolerations:
      - {key: batch, operator: Exists}
