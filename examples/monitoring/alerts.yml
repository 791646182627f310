groups:
  - name: vccv
    rules:
      - alert: VccvUnreachable
        expr: up{job="vccv"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "vccvd on {{ $labels.instance }} does not answer" }
      # Standby and shutdown are no outage, so no rule counts them.
      - alert: VccvServicesDown
        expr: vccv_services{status="down"} > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} services are down; run vccvctl services --status down" }
      - alert: VccvServicesDegraded
        expr: vccv_services{status="degraded"} > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} services have lost a pseudowire; run vccvctl services --status degraded" }
      # This rule needs session_metrics. It finds outages too short for VccvServicesDown.
      - alert: VccvServiceFlapping
        expr: increase(vccv_service_outages_total[10m]) > 3
        labels: { severity: warning }
        annotations: { summary: "Service {{ $labels.name }} keeps going down; run vccvctl services {{ $labels.name }}" }
      # Sessions include IP peers and MEPs, which belong to no service.
      - alert: VccvSessionsDown
        expr: vccv_sessions - vccv_sessions_up - vccv_sessions_admin_down - vccv_sessions_unmonitored > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} sessions are not Up; run vccvctl show --state down" }
      - alert: VccvSessionsUnmonitored
        expr: vccv_sessions_unmonitored > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Nothing checks {{ $value }} pseudowires; vccvctl show says why" }
      - alert: VccvFlapping
        expr: increase(vccv_session_downs_total[10m]) > 3
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.name }} keeps going down" }
      - alert: VccvOverloaded
        expr: vccv_engine_stretch_ratio > 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Detection is {{ $value }} times slower than configured" }
      - alert: VccvFull
        expr: vccv_engine_full == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Engine {{ $labels.engine }} admits no more sessions; add cpus" }
      - alert: VccvInterfaceNotReady
        expr: vccv_interface_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.interface }} cannot carry sessions; run vccvctl stats" }
