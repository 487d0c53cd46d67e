"""The colours of traces. They can be told apart with the common kinds of colour blindness."""

from collections.abc import Sequence

PHASE_COLOURS = {"A": "#d1351b", "B": "#dd9c00", "C": "#1565c0", "N": "#5f6368"}
_PAIRS = {"AB": "A", "BC": "B", "CA": "C"}
_OTHERS = ("#00796b", "#7b3fa0", "#8d5524", "#c2569b", "#3fa7d6", "#7c8b17", "#202124", "#9aa0a6")


def colours(phases: Sequence[str | None]) -> list[str]:
    """Return a colour for each trace of one panel: that of its phase, unless another has it."""
    chosen: list[str] = []
    others = 0
    for phase in phases:
        colour = PHASE_COLOURS.get(_PAIRS.get(phase or "", phase or ""))
        if colour is None or colour in chosen:
            colour, others = _OTHERS[others % len(_OTHERS)], others + 1
        chosen.append(colour)
    return chosen
