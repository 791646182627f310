rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="vccv",instance="pe"}', values: 1x4 0x5 }
      - { series: vccv_sessions, values: 10x10 }
      - { series: vccv_sessions_up, values: 9x4 4x5 }
      - { series: vccv_sessions_unmonitored, values: 0x4 3x5 }
      - { series: vccv_sessions_admin_down, values: 1x10 }
      - { series: 'vccv_session_downs_total{name="a"}', values: 0x4 1+1x5 }
      - { series: vccv_engine_stretch_ratio, values: 1x4 2x5 }
      - { series: 'vccv_engine_full{engine="0"}', values: 0x4 1x5 }
      - { series: 'vccv_interface_ready{interface="eth0"}', values: 1x4 0x5 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 4m, exp_samples: [] }
    alert_rule_test:
      - alertname: VccvUnreachable
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: vccv, instance: pe }
            exp_annotations: { summary: vccvd on pe does not answer }
      - alertname: VccvSessionsDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: 2 sessions are not Up; run vccvctl show --state down }
      - alertname: VccvSessionsUnmonitored
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Nothing checks 3 pseudowires; vccvctl show says why }
      - alertname: VccvFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, name: a }
            exp_annotations: { summary: a keeps going down }
      - alertname: VccvOverloaded
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Detection is 2 times slower than configured }
      - alertname: VccvFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, engine: "0" }
            exp_annotations: { summary: Engine 0 admits no more sessions; add cpus }
      - alertname: VccvInterfaceNotReady
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, interface: eth0 }
            exp_annotations: { summary: eth0 cannot carry sessions; run vccvctl stats }
  - name: Services raise alerts while every session is Up
    interval: 1m
    input_series:
      - { series: vccv_sessions, values: 20x10 }
      - { series: vccv_sessions_up, values: 20x10 }
      - { series: vccv_sessions_unmonitored, values: 0x10 }
      - { series: vccv_sessions_admin_down, values: 0x10 }
      - { series: 'vccv_services{status="up"}', values: 10x4 5x5 }
      - { series: 'vccv_services{status="degraded"}', values: 0x4 3x5 }
      - { series: 'vccv_services{status="down"}', values: 0x4 2x5 }
      - { series: 'vccv_services{status="standby"}', values: 4x10 }
      - { series: 'vccv_services{status="shutdown"}', values: 1x10 }
      - { series: 'vccv_service_outages_total{name="acme"}', values: 0x4 1+1x5 }
      - { series: 'vccv_service_outages_total{name="once"}', values: 0x4 1x5 }
      - { series: 'vccv_service_outages_total{name="cleared"}', values: 9x4 0x5 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 4m, exp_samples: [] }
    alert_rule_test:
      - { alertname: VccvSessionsDown, eval_time: 10m, exp_alerts: [] }
      - { alertname: VccvServicesDegraded, eval_time: 9m, exp_alerts: [] }
      - alertname: VccvServicesDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, status: down }
            exp_annotations: { summary: 2 services are down; run vccvctl services --status down }
      - alertname: VccvServicesDegraded
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, status: degraded }
            exp_annotations: { summary: 3 services have lost a pseudowire; run vccvctl services --status degraded }
      - alertname: VccvServiceFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, name: acme }
            exp_annotations: { summary: Service acme keeps going down; run vccvctl services acme }
