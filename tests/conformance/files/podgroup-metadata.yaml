apiVersion: scheduling.volcano.sh/v1beta1
kind: PodGroup
metadata:
  name: will-be-replaced
  labels: {team: data}
spec:
  minMember: 1
  minResources: {cpu: 2, memory: 3Gi}
