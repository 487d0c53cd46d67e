"""A record sent out as sampled values, to test a relay or another recorder.

`mapping` chooses the eight channels, `prepare` resamples them, and `sender` sends the frames.
"""
