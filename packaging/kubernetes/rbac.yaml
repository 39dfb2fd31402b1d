# The account that lb logs in as, with the least rights that it needs, and the Lease that its nodes elect a leader by.
apiVersion: v1
kind: Namespace
metadata:
  name: lb-system
  labels:
    # For daemonset.yaml, whose pods use the host's network.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ServiceAccount
metadata: { name: lb, namespace: lb-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: { name: lb }
rules:
  - { apiGroups: [""], resources: [services, nodes], verbs: [list, watch] }
  - { apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch] }
  - { apiGroups: [""], resources: [services/status], verbs: [patch] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: { name: lb }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lb }
subjects: [{ kind: ServiceAccount, name: lb, namespace: lb-system }]
---
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: { name: lb, namespace: lb-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: lb, namespace: lb-system }
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [lb], verbs: [get, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: lb, namespace: lb-system }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: lb }
subjects: [{ kind: ServiceAccount, name: lb, namespace: lb-system }]
