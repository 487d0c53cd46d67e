"""IEC 61850-9-2 sampled values. A stream passes these modules in this order:

| Module     | Job                                                                              |
|------------|----------------------------------------------------------------------------------|
| `batch`    | sorts frames into streams, which `compact` or else `layout` decodes to `samples` |
| `senders`  | chooses one publisher, where several use an svID                                 |
| `rate`     | finds the sample rate from smpCnt                                                |
| `timeline` | numbers the samples, with `copies`, `position`, `reorder`, `resume` and `breaks` |
| `steady`   | numbers them sooner, where at most a few frames were lost or came twice          |
| `runs`     | gives them their times, with `steering` and `lag`                                |

`frame` is the plain parser that `batch` agrees with. `encode` builds frames, for play-out and the
demo.
"""
