"""What happens in one run, as plain data that can say itself in words. Times are in seconds."""

from dataclasses import dataclass

#: What can go wrong. `size` has the meaning that the words give it.
WORDS = {
    "outage": "nothing of {source} arrives for {for_s:g} s",
    "loss": "{source} loses {size:.0%} of its frames for {for_s:g} s",
    "thinning": "only one frame in {size:g} of {source} arrives for {for_s:g} s",
    "repeats": "the frames of {source} come again {size:g} s later, for {for_s:g} s",
    "reordering": "the frames of {source} are delayed by up to {size:g} s each, for {for_s:g} s",
    "stall": "the frames of {source} are held up for {for_s:g} s, and then come in a burst",
    "restart": "{source} is off for {for_s:g} s, and then takes {size:g} s to find its time",
    "twin": "a second unit sends as {source} for {for_s:g} s",
    "replacement": "{source} stops for good, and another unit takes its place {for_s:g} s later",
    "step": "the clock of {source} steps by {size:+g} s, and its flags say nothing",
    "unlocked": "the clock of {source} is {size:+g} s out for {for_s:g} s, and its flags say so",
    "host corrected": "the host's clock, wrong until now, is stepped by {size:+g} s",
    "host set": "the host's clock is set {size:+g} s wrong, and its bound grows to match",
    "busy": "the recorder gets no processor for {for_s:g} s",
    "recorder restart": "the recorder is stopped, and started again {for_s:g} s later",
    "reload source": "the configuration is reloaded with a harmless change to {source}",
    "reload trigger": "the configuration is reloaded with a slightly other trigger for {source}",
    "reload other": "the configuration is reloaded with another company name",
}


@dataclass(frozen=True)
class Source:
    name: str
    kind: str  # sv, goose, pmu or adc
    rate: int = 0
    #: sv: global, dated, local or free. goose: stamp or unsynchronised. pmu: direct or
    #: concentrator. adc: stamps, counted or arrival.
    timing: str = ""
    delay_s: float = 0.0005
    ppm: float = 0
    samples_per_frame: int = 1
    rate_is_given: bool = False

    def __str__(self):
        rate = f" at {self.rate} a second" * bool(self.rate)
        rate += " (given as `rate`)" * self.rate_is_given
        drift = f", {self.ppm:+g} ppm" * bool(self.ppm)
        packed = f", {self.samples_per_frame} samples a frame" * (self.samples_per_frame > 1)
        timing = f"timing '{self.timing}'{drift}{packed}, {self.delay_s * 1000:g} ms on its way"
        return f"{self.name} is {self.kind.upper()}{rate}, {timing}"


@dataclass(frozen=True)
class Fault:
    source: str
    at_s: float
    for_s: float = 0.08

    @property
    def end_s(self):
        return self.at_s + self.for_s

    def __str__(self):
        return f"{self.source} has a fault for {self.for_s:g} s"


@dataclass(frozen=True)
class Mishap:
    kind: str
    source: str = ""
    at_s: float = 0
    for_s: float = 0
    size: float = 0

    @property
    def end_s(self):
        return self.at_s + self.for_s

    def __str__(self):
        return WORDS[self.kind].format(**vars(self))


@dataclass(frozen=True)
class Limits:
    """The `record` and `storage` settings. None leaves a default."""

    pre: float = 0.5
    post: float = 1.0
    max: float | None = None
    retrigger: bool | None = None
    holdoff: float | None = None
    rate_limit: int | None = None
    max_count: int | None = None
    when_full: str | None = None

    def __str__(self):
        return ", ".join(f"{key} {value}" for key, value in vars(self).items() if value is not None)


@dataclass(frozen=True)
class Scenario:
    sources: tuple[Source, ...]
    faults: tuple[Fault, ...] = ()
    mishaps: tuple[Mishap, ...] = ()
    limits: Limits = Limits()
    host: str = "ptp"  # or ntp, or unknown
    length_s: float = 10
    #: Decides which frames are lost or delayed.
    seed: int = 0

    def having(self, *kinds, source=None):
        return [m for m in self.mishaps if m.kind in kinds and source in (None, m.source)]

    def __str__(self):
        events = sorted((*self.faults, *self.mishaps), key=lambda each: each.at_s)
        lines = [f"{self.length_s:g} s; the host's time is '{self.host}'; {self.limits}"]
        lines += map(str, self.sources)
        lines += [f"at {each.at_s:g} s, {each}" for each in events]
        return "\n".join(f"  {line}." for line in lines)
