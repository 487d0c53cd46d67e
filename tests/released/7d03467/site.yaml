station: Yard
device: REC1
company: Grid
frequency: 50
timezone: UTC
timestamps: utc
clock: kernel
sources:
  lab: {type: folder, path: inbox, settle: 0.1 s}
triggers:
  spike: {channels: lab.IA, measure: value, above: 500}
record: {pre: 60 ms, post: 40 ms}
storage:
  path: store
  max_size: 20 GB
  min_free: 1 MB
  when_full: overwrite
  warn_at: 95 %
  events: {max_count: 5000}
  archive: {max_size: 1 GB}
  sync: 400 ms
  eof_marker: true
