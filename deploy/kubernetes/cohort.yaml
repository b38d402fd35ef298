# A BIDS dataset from S3 to S3. The Dask Kubernetes operator starts the cluster, runs the job, and removes the cluster.
#   kubectl create secret generic distrecon-s3 --from-env-file=s3.env    # AWS_ACCESS_KEY_ID and so on
#   kubectl apply -f deploy/kubernetes/
# Put your registry's name for the image in all three places.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: distrecon
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: job
          image: distrecon:0.5.0
          args:
            - distrecon
            - bids
            - s3://bucket/study
            - s3://bucket/study/derivatives/distrecon
            - participant
            - --scheduler
            - $(DASK_SCHEDULER_ADDRESS)
            - --worker-timeout=1800
          env:
            # The operator starts this pod together with the scheduler's, which may still be pulling its image.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom:
            - secretRef: {name: distrecon-s3}
          resources:
            requests: {cpu: "1", memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: distrecon:0.5.0
              # The threads and the memory match the limits below.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 16GiB, --no-dashboard]
              envFrom:
                - secretRef: {name: distrecon-s3}
              resources:
                limits: {cpu: "4", memory: 16Gi}
      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: distrecon:0.5.0
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: distrecon
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
