# Prometheus rules. The first expects the scrape job to be named lambdaiot-discovery.
# The gauges of devices are absent while the database is slow or down, so their last value counts.
groups:
  - name: lambdaiot-discovery
    rules:
      - alert: DiscoveryWorkerDown
        expr: up{job="lambdaiot-discovery"} == 0
        for: 2m
        annotations:
          summary: The worker does not answer; the broker keeps only so many messages for it.
      - alert: DiscoveryBrokerDown
        expr: lambdaiot_broker_up == 0
        for: 2m
        annotations:
          summary: The worker is not subscribed. Its log says why.
      - alert: DiscoveryDatabaseDown
        expr: lambdaiot_database_up == 0
        for: 2m
        annotations:
          summary: The worker cannot store announcements. Its log says why.
      - alert: DiscoveryFallingBehind
        expr: lambdaiot_backlog_messages > 1000
        for: 5m
        annotations:
          summary: Announcements come faster than they are stored.
      - alert: DiscoveryBacklogOld
        expr: lambdaiot_backlog_oldest_seconds > 60
        for: 1m
        annotations:
          summary: An announcement has waited over a minute for the database. The page says why.
      - alert: DiscoveryDeviceLost
        expr: >-
          last_over_time(lambdaiot_devices{status="lost"}[1h])
          - ignoring (status) group_left () last_over_time(lambdaiot_expected_losses[1h]) > 0
        annotations:
          summary: '{{ $value }} device(s) are lost; "devices --status unexpected" lists them.'
      - alert: DiscoveryDevicesOverdue
        expr: last_over_time(lambdaiot_devices_overdue[1h]) > 0
        for: 15m
        annotations:
          summary: Some devices are past their timeout, but the worker has not listened for long enough.
      - alert: DiscoveryNotificationsFail
        expr: lambdaiot_notifications_failing == 1
        for: 5m
        annotations:
          summary: NOTIFY_URL takes no messages. The page has its answer.
      - alert: DiscoveryRejections
        expr: increase(lambdaiot_messages_total{outcome="rejected"}[15m]) > 0
        annotations:
          summary: Announcements are being rejected; /rejections has the reasons.
      - alert: DiscoveryManyDevicesLost
        expr: >-
          (sum without (status) (last_over_time(lambdaiot_devices{status="lost"}[1h]))
          - last_over_time(lambdaiot_expected_losses[1h]))
          / sum without (status) (last_over_time(lambdaiot_devices[1h])) > 0.1
        for: 10m
        annotations:
          summary: More than a tenth of the devices are lost.
      - alert: DiscoveryDeviceProblems
        expr: last_over_time(lambdaiot_devices_with_problems[1h]) > 0
        for: 30m
        annotations:
          summary: Some devices have problems; "devices --problems" lists them.
