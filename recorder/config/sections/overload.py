"""The `overload:` section."""

from recorder.config.fields import OneOrMore, Section, Text


class OverloadSettings(Section):
    #: Sources of sampled values, or patterns of them, that are shed after all others, last first.
    keep: OneOrMore[Text] = ()
