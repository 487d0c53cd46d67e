"""`recorder doctor`: what would keep a fault from being recorded and delivered.

`visit` gets the facts of `daemon.examination` twice, a few seconds apart. They come from the
running recorder, or else from `stopped`, which opens the sources itself as the user that `account`
finds. `inputs`, `disk` and `delivery` judge them, and each gives `findings`.
"""
