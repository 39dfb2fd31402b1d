# A token that does not expire, for balancers outside the cluster. Delete this Secret to revoke it.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: lb-token
  namespace: lb-system
  annotations: { kubernetes.io/service-account.name: lb }
