# Prometheus alert rules for `lb run --metrics`, scraped as the job "lb".
groups:
  - name: lb
    rules:
      - alert: LbDaemonDown
        expr: up{job="lb"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "lb on {{ $labels.instance }} does not answer. It may still forward, but checks no backend."
      - alert: LbInterfaceDown
        expr: lb_interface_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} is down or missing."
      - alert: LbFramesNotSent
        expr: rate(lb_interface_send_failures_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The driver of {{ $labels.interface }} on {{ $labels.instance }} loses forwarded frames. Run `lb doctor`."
      - alert: LbServiceHasNoBackend
        expr: lb_service_usable_backends == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Service {{ $labels.service }} drops its new flows. `lb status` says why."
      - alert: LbNotServing
        expr: lb_service_obstacle{cause!="drained"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot serve {{ $labels.service }}: {{ $labels.cause }}. Run `lb doctor`."
      - alert: LbHandshakesFailing
        expr: lb_backend_handshakes_failing == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Clients cannot connect to backend {{ $labels.backend }} of service {{ $labels.service }}."
      - alert: LbKernelChanged
        expr: increase(lb_repairs_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Something on {{ $labels.instance }} has undone lb's {{ $labels.part }}. `lb status` says what."
      - alert: LbBackendDown
        expr: lb_backend_up == 0 and lb_backend_draining == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Backend {{ $labels.backend }} of service {{ $labels.service }} fails its checks."
      - alert: LbFlowsUntracked
        expr: rate(lb_untracked_packets_total[5m]) > 0 and lb_flow_table_used_entries > lb_flow_table_max_flows
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The flow table on {{ $labels.instance }} is full, so a pool change may break flows. Raise max_flows."
      - alert: LbNatFull
        expr: rate(lb_drops_total{reason="nat_full"}[5m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses new flows. Add nat_sources, or raise max_nat_flows."
      - alert: LbDroppingPackets
        expr: rate(lb_drops_total{reason=~"no_next_hop|tunnel_too_small|slow_path_full|no_headroom|map_fault"}[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}. Run `lb doctor`."
      - alert: LbNotFollowingEtcd
        expr: lb_fleet_following == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} serves its last copy of the pools. `lb status` says why."
      - alert: LbPeerNotInSync
        expr: lb_sync_peer_in_sync == 0 or lb_sync_peer_lag_seconds > 1 or lb_sync_peer_nat_mismatch == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A failover from {{ $labels.instance }} to {{ $labels.peer }} would break flows. Run `lb doctor`."
      - alert: LbDiscoveryFailing
        expr: lb_discovery_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "DNS gives {{ $labels.instance }} no backends for {{ $labels.service }}, so it keeps the last ones."
      - alert: LbNotFollowingKubernetes
        expr: lb_kubernetes_following == 0 or lb_kubernetes_leader_failing == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot follow its cluster, or write to it. `lb status` says why."
      - alert: LbKubernetesServiceRefused
        expr: lb_kubernetes_service_problem == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Service {{ $labels.kubernetes_service }} is not served as it asks: {{ $labels.reason }}."
      - alert: LbStateNotSaved
        expr: lb_state_saved == 0 or lb_events_saved == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its state directory. `lb status` says why."
