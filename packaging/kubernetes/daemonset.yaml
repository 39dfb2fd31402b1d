# Runs lb on the nodes that have the label lb.internal/balancer. Set the interface, the pool and the image first.
apiVersion: v1
kind: ConfigMap
metadata: { name: lb, namespace: lb-system }
data:
  lb.toml: |
    interfaces = ["eth0"]

    [[kubernetes.pool]]
    addresses = ["203.0.113.32/27"]
---
apiVersion: apps/v1
kind: DaemonSet
metadata: { name: lb, namespace: lb-system }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: lb }
  template:
    metadata:
      labels: { app.kubernetes.io/name: lb }
    spec:
      serviceAccountName: lb
      hostNetwork: true
      priorityClassName: system-node-critical
      nodeSelector: { lb.internal/balancer: "true" }
      tolerations:
        - { key: lb.internal/balancer, operator: Exists }
      containers:
        - name: lb
          # Its stop signal is SIGUSR2, so packets flow on while a pod is replaced.
          image: localhost/lb:0.2.0
          args: [run, --kubernetes, --config, /etc/lb/lb.toml, --metrics, "127.0.0.1:9464"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [BPF, NET_ADMIN, NET_RAW, PERFMON] }
            # The runtimes' default profile forbids writing under /sys/fs.
            appArmorProfile: { type: Unconfined }
          startupProbe:
            httpGet: { host: 127.0.0.1, port: 9464, path: /healthz }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { host: 127.0.0.1, port: 9464, path: /healthz }
          readinessProbe:
            httpGet: { host: 127.0.0.1, port: 9464, path: /readyz }
          volumeMounts:
            - { name: config, mountPath: /etc/lb, readOnly: true }
            - { name: pins, mountPath: /sys/fs/bpf }
            - { name: state, mountPath: /var/lib/lb }
            - { name: socket, mountPath: /run/lb }
      volumes:
        - { name: config, configMap: { name: lb } }
        - { name: pins, hostPath: { path: /sys/fs/bpf, type: Directory } }
        - { name: state, hostPath: { path: /var/lib/lb, type: DirectoryOrCreate } }
        - { name: socket, emptyDir: {} }
