# One ranking on a cluster that lasts as long as the job. Needs KubeRay 1.6 or later.
# Build and push the Dockerfile beside this file, fill in every YOUR_ value, then:
#
#   kubectl apply --dry-run=server -f clusters/kuberay/rayjob.yaml
#   kubectl apply -f clusters/kuberay/rayjob.yaml
#   kubectl logs -f job/rayrank
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayrank
spec:
  # The job sets RAY_ADDRESS, so rayrank joins this cluster.
  entrypoint: rayrank rank s3://YOUR_BUCKET/links --runtime ray --groups 12 -o s3://YOUR_BUCKET/ranks/
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # the operator makes the token and keeps it in a Secret
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"  # keeps groups off the head
      template:
        spec:
          serviceAccountName: YOUR_ACCOUNT  # may read and write the bucket
          containers:
            - name: head
              image: YOUR_REGISTRY/rayrank
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              securityContext: &unprivileged
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
    workerGroupSpecs:
      - groupName: workers
        replicas: 3
        minReplicas: 3
        maxReplicas: 3
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: YOUR_ACCOUNT
            containers:
              - name: worker
                image: YOUR_REGISTRY/rayrank
                resources:
                  requests: {cpu: "4", memory: 32Gi}
                  limits: {cpu: "4", memory: 32Gi}
                securityContext: *unprivileged
