apiVersion: v1
kind: Pod
metadata:
  creationTimestamp: null
  labels: &labels
    spark-role: replaced
    release: 7
    canary: true
  annotations: *labels
spec:
  schedulerName: from-template
  serviceAccount: from-template
  serviceAccountName: from-template
  terminationGracePeriodSeconds: "20"
  imagePullSecrets: [{name: template-pull}]
  volumes:
    - {name: spark-local-dir-fast, hostPath: {path: /mnt/fast}}
  containers:
    - name: main
      command: [/opt/start.sh]
      args: [--first]
      imagePullPolicy: Never
      env:
        - {name: RATIO, value: 0.25}
        - {name: SWITCH, value: on}
        - {name: SPARK_USER, value: from-template}
      ports: [{name: metrics, containerPort: 9090}]
      lifecycle: {postStart: {exec: {command: [/opt/warm.sh]}}}
      securityContext: {runAsUser: 185, allowPrivilegeEscalation: true}
      resources:
        limits: {cpu: 8, memory: 1Gi}
        requests: {cpu: 4, memory: 1Gi}
      volumeMounts: [{name: spark-local-dir-fast, mountPath: /fast}]
