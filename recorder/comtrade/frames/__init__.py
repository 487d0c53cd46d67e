"""Records as data frames for other tools: times in UTC, primary values, a column for each channel.

`model` says what a frame is and makes one of a record. `to_pandas` hands it to pandas, and
`recorder.comtrade.frame_files` writes it. A frame comes in batches, so it need not fit in memory.
"""
