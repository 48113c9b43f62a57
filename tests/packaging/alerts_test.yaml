# Cases for `promtool test rules`.
rule_files: [../../deploy/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: eight lost devices are an alert, though not many, and fifty that are expected are none
    interval: 1m
    input_series:
      - series: lambdaiot_devices{status="ok"}
        values: 299x4 291x20 299x5
      - series: lambdaiot_devices{status="lost"}
        values: 50x4 58x20 50x5
      - { series: lambdaiot_expected_losses, values: 50x31 }
    alert_rule_test:
      - { eval_time: 4m, alertname: DiscoveryDeviceLost }
      - eval_time: 5m
        alertname: DiscoveryDeviceLost
        exp_alerts:
          - exp_labels: { status: lost }
            exp_annotations: {
              summary: '8 device(s) are lost; "devices --status unexpected" lists them.',
            }
      - { eval_time: 20m, alertname: DiscoveryManyDevicesLost }
      - { eval_time: 27m, alertname: DiscoveryDeviceLost }

  - name: a device that is overdue for a while after a restart is no alert; one that stays so is
    interval: 1m
    input_series:
      - series: lambdaiot_devices_overdue
        values: 1x10 0x3 1x30
    alert_rule_test:
      - { eval_time: 20m, alertname: DiscoveryDevicesOverdue }
      - eval_time: 40m
        alertname: DiscoveryDevicesOverdue
        exp_alerts:
          - exp_annotations:
              summary: Some devices are past their timeout, but the worker has not listened for long enough.

  - name: one message that is stuck is an alert
    interval: 1m
    input_series:
      - series: lambdaiot_backlog_oldest_seconds
        values: 0 30 0 0+60x10
    alert_rule_test:
      - { eval_time: 3m, alertname: DiscoveryBacklogOld }
      - eval_time: 7m
        alertname: DiscoveryBacklogOld
        exp_alerts:
          - exp_annotations:
              summary: An announcement has waited over a minute for the database. The page says why.

  - name: a receiver that has failed is an alert through a long wait, until it takes a message
    interval: 1m
    input_series:
      - series: lambdaiot_notifications_failing
        values: 0 1 0 1x120 0x5
    alert_rule_test:
      - { eval_time: 6m, alertname: DiscoveryNotificationsFail }
      - eval_time: 100m
        alertname: DiscoveryNotificationsFail
        exp_alerts:
          - exp_annotations: { summary: NOTIFY_URL takes no messages. The page has its answer. }
      - { eval_time: 126m, alertname: DiscoveryNotificationsFail }

  - name: scrapes that lack the gauges of devices end no alert
    interval: 1m
    input_series:
      - { series: 'lambdaiot_devices{status="lost"}', values: 1x40 stale _x20 1 }
      - { series: lambdaiot_expected_losses, values: 0x40 stale _x20 0 }
      - { series: lambdaiot_devices_overdue, values: 1x40 stale _x20 1 }
      - { series: lambdaiot_devices_with_problems, values: 1x40 stale _x20 1 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 55m
        exp_samples: [{ value: 4 }]
