# Example Prometheus rules. docs/metrics.md lists every metric.
groups:
  - name: tcpslice
    rules:
      - alert: TcpsliceControllerAbsent
        expr: absent(tcpslice_healthy)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No controller answers. Paced transfers keep their rates; later ones get no grant.

      - alert: TcpslicePromiseAtRisk
        expr: tcpslice_slice_connections{state!~"guaranteed|likely|estimated|pooled|borrowing|watched|unwatched|starting|refused|late"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} connections of slice {{ $labels.slice }} are {{ $labels.state }}; see `tcpslice status`."

      - alert: TcpsliceLate
        expr: tcpslice_slice_connections{state="late"} > 0
        for: 5s
        labels: {severity: critical}
        annotations:
          summary: "Measurement contradicts the promise of {{ $value }} connections of slice {{ $labels.slice }}; `tcpslice status` gives the likely cause."

      - alert: TcpsliceMessagesExceeded
        expr: tcpslice_pool_exceeded == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Slice {{ $labels.slice }} writes more than its `messages` across {{ $labels.link }}; the excess has no promise."

      - alert: TcpsliceConnectionsRefused
        expr: increase(tcpslice_admissions_total{result!="admitted"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Connections were {{ $labels.result }}, and ran as best effort."

      - alert: TcpsliceAgentDown
        expr: tcpslice_node_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The agent of {{ $labels.node }} does not answer; no connection across it can be admitted."

      - alert: TcpsliceLinkFaulty
        expr: tcpslice_link_faulty == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The marker or queues of {{ $labels.link }} are not as the bounds assume."

      - alert: TcpsliceSendersOverRate
        expr: rate(tcpslice_agent_demoted_packets_total[5m]) > 0.01 * rate(tcpslice_agent_packets_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} demotes over 1% of admitted packets; check for GRO, or raise the burst."

      - alert: TcpsliceHostTableFull
        expr: increase(tcpslice_agent_overflows_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The table of connections on {{ $labels.instance }} was full; new ones ran as best effort."

      - alert: TcpsliceReloadRefused
        expr: increase(tcpslice_refused_reloads_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A reload left the old network file in force; the controller's log says why.
