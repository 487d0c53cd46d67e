"""Keeps two merging units that share an svID and an APPID from being mixed into one stream.

Another source address may also be the same unit's second port. That is told by its sending the
same data under the same smpCnt.
"""

import numpy as np

from recorder.protocols.sv_samples import ARRIVAL, COUNT, SENDER, Samples
from recorder.timing import MILLISECOND

_GONE_NS = 100 * MILLISECOND
_RIVAL_AFTER_NS = 500 * MILLISECOND
_MOST_SENDERS = 16


class Senders:
    """`rival` is set to the address of a sender that is turned away. Its reader resets it."""

    def __init__(self) -> None:
        self.chosen: int | None = None
        self.rival: int | None = None
        self._recent: Samples | None = None
        self._heard_ns = 0
        self._ports: set[int] = set()
        self._refused_since_ns: dict[int, int] = {}

    def feed(self, samples: Samples) -> Samples:
        senders, arrival = samples.meta[:, SENDER], samples.meta[:, ARRIVAL]
        if self.chosen is None:
            self.chosen = int(senders[0])
        ours = senders == self.chosen
        if np.count_nonzero(ours) == len(ours):
            self._recent, self._heard_ns = samples, int(arrival[-1])
            return samples
        heard = np.maximum.accumulate(np.where(ours, arrival, self._heard_ns))
        if (gone := ~ours & (arrival - heard > _GONE_NS)).any():
            at = int(gone.argmax())
            before = self.feed(samples[:at]) if at else samples[:0]
            self._ports = {self.chosen, *self._ports} if senders[at] in self._ports else set()
            self.chosen = int(senders[at])
            self._refused_since_ns.clear()
            self._recent, self._heard_ns = None, int(arrival[at])
            return Samples.join([before, self.feed(samples[at:])])
        own = Samples.join([self._recent or samples[:0], samples[ours]])
        self._recent, self._heard_ns = samples[ours] or self._recent, int(heard[-1])
        for sender in np.unique(senders[~ours])[:_MOST_SENDERS].tolist():
            if self._is_port(sender, samples[senders == sender], own):
                ours |= senders == sender
        return samples[ours]

    def _is_port(self, sender: int, theirs: Samples, own: Samples) -> bool:
        # Each count is compared with the one of ours that came last before it, or just after.
        keys = own.meta[:, COUNT] << 40 | (own.meta[:, ARRIVAL] // MILLISECOND) % 2**40
        order = keys.argsort()
        wanted = (
            theirs.meta[:, COUNT] << 40 | (theirs.meta[:, ARRIVAL] // MILLISECOND + 200) % 2**40
        )
        near = order[keys[order].searchsorted(wanted).clip(1) - 1] if len(own) else order
        both = np.flatnonzero(np.abs(keys[near] - wanted + 200) <= 200) if len(own) else order
        if len(both):
            same = (own.data[near[both]] == theirs.data[both]).all(axis=1).mean() > 0.99
            self._ports = self._ports | {sender} if same else self._ports - {sender}
            self.rival = self.rival if same else sender
        if sender in self._ports:
            self._refused_since_ns.pop(sender, None)
            return True
        if len(self._refused_since_ns) < _MOST_SENDERS:
            self._refused_since_ns.setdefault(sender, int(theirs.meta[0, ARRIVAL]))
        if theirs.meta[-1, ARRIVAL] - self._refused_since_ns.get(sender, 0) > _RIVAL_AFTER_NS:
            self.rival = sender
        return False


def address(sender: int) -> str:
    return sender.to_bytes(6).hex(":")
