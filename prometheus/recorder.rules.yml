# Alert rules for the recorder's /metrics. Name this file under `rule_files` in prometheus.yml.
groups:
  - name: recorder
    rules:
      # A recorder that has stopped has no metrics, so none of the other rules can fire.
      - alert: RecorderDown
        expr: up == 0 and on (job, instance) (up{job="recorder"} or last_over_time(recorder_info[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. See `systemctl status recorder`."

      - alert: RecorderSourceSilent
        expr: recorder_source_silent == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} delivers no samples. Check the device and its link."

      # Blindness often comes and goes, so the share of the time counts.
      - alert: RecorderTriggerBlind
        expr: avg_over_time(recorder_trigger_blind[5m]) > 0.25
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.trigger }} could miss a fault. `recorder status` lists its blind channels."

      # Lower the bound of 10 ms to what the site needs.
      - alert: RecorderTimeBad
        expr: recorder_clock_synchronised == 0 or recorder_clock_holdover == 1 or recorder_clock_error_seconds > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clock has no source, or may be over 10 ms out. See `recorder status`."

      # Storage that overwrites its oldest records is meant to be full.
      - alert: RecorderDiskFilling
        expr: >
          (recorder_storage_used_ratio > 0.9 or predict_linear(recorder_storage_used_ratio[6h], 86400) > 1
          and recorder_storage_used_ratio > 0.5) unless recorder_storage_overwrites == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Storage is over 90 % full, or will be full in a day. Move records away."

      # With overwriting, room falls this low only if something else fills the disk.
      - alert: RecorderDiskNearlyFull
        expr: recorder_storage_free_bytes < 50e6
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk has under 50 MB free. See what else is filling it."

      - alert: RecorderCannotWrite
        expr: recorder_storage_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No event can be written. Mend the storage without stopping the recorder."

      - alert: RecorderOutboxStuck
        expr: recorder_outbox_wait_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A record has waited over 15 minutes for {{ $labels.output }}. See `recorder status`."
