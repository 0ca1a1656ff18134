# Alert rules for Prometheus. List this file under `rule_files` in prometheus.yml.
groups:
  - name: amesh
    rules:
      - alert: AmeshPeerDown
        expr: amesh_peer_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.peer }}"

      - alert: AmeshPeerSlow
        expr: amesh_peer_slow == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} reads too slowly, and may miss multicasts from {{ $labels.instance }}"

      - alert: AmeshNodeUnlinked
        expr: amesh_unlinked_nodes > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Other nodes have a link that {{ $labels.instance }} lacks"

      # A cause has no series before its first loss, so `increase` alone would miss that one.
      # It is new only if the node was scraped before.
      - alert: AmeshMessagesUndelivered
        expr: >-
          increase(amesh_undelivered_total[10m]) > 0
          or ((amesh_undelivered_total unless amesh_undelivered_total offset 10m)
          and on (instance) amesh_uptime_seconds offset 10m)
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} could not deliver accepted messages: {{ $labels.cause }}"

      - alert: AmeshStoreFilling
        expr: amesh_store_filling == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Unread messages take half of the store of {{ $labels.instance }}"

      - alert: AmeshStoreFailing
        expr: amesh_store_failing == 1 or amesh_store_damage > 0
        labels: { severity: critical }
        annotations:
          summary: "The store of {{ $labels.instance }} cannot be written or read, or is damaged"

      - alert: AmeshCertificateExpiring
        expr: amesh_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.listener }} certificate of {{ $labels.instance }} ends within 30 days"
