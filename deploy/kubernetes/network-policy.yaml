# Whoever reaches a Dask scheduler can run code on its workers. This admits the cluster's own pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distrecon
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: distrecon
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: distrecon
        # Name the namespace in which the operator runs.
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
