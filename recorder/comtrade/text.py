"""Bytes of a user's text file as a string: the one place that decides on an encoding."""

import codecs
import re
import unicodedata
from dataclasses import dataclass

#: Not text: all control codes but the tab, the form feed and the line ends.
CONTROL_CODES = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f]")

# The UTF-32 marks come first, since the little-endian one starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)

# Where two code pages fit equally well, the earlier one wins. cp1252 covers Latin-1's letters.
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp850")
_OTHER_PAGES = ("gb18030", "cp1251", "cp866", "cp932", "cp949", "big5", "koi8_r", "cp1253")

# The letters beyond ASCII that one language uses. Text in the wrong page mixes alphabets.
_ALPHABETS = (
    "àâæçèéêëîïôùûüœ",  # French
    "äöüß",  # German
    "áéíñóúü",  # Spanish
    "àáâãçéêíóôõú",  # Portuguese
    "àèéìòù",  # Italian
    "åäæéöø",  # Nordic
    "áčďéěíňóřšťúůýž",  # Czech
    "áäčďéíĺľňóôŕšťúýž",  # Slovak
    "ąćęłńóśźż",  # Polish
    "áéíóöőúüű",  # Hungarian
    "ăâîşţ",  # Romanian
    "čćđšž",  # Croatian, Slovene
    "çğıöşüİ",  # Turkish
)
_SYMBOLS = "°µ±²³ºª§€–—‘’“”„«»…×·№\xa0"

# The everyday characters of each double-byte page: punctuation, kana and first-level ideographs.
_EVERYDAY = {
    "gb18030": re.compile(rb"[\xa1-\xa3\xa6\xa8\xb0-\xd7][\xa1-\xfe]"),
    "cp932": re.compile(rb"[\x81-\x83\x87-\x97].", re.DOTALL),
    "cp949": re.compile(rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]"),
    "big5": re.compile(rb"[\xa1-\xc6].", re.DOTALL),
}
_SAMPLE_BYTES = 16384


@dataclass(frozen=True)
class Decoded:
    """Text, and how it was read. `guessed` is true where the bytes do not prove the encoding."""

    text: str
    encoding: str
    guessed: bool


def decode(data: bytes) -> Decoded:
    """Return the text of a file without its byte-order mark. Never fails."""
    if (marked := unicode_form(data)) is not None:
        encoding, skip = marked
        return Decoded(data[skip:].decode(encoding, "replace"), encoding, guessed=False)
    try:
        return Decoded(data.decode("utf-8"), "utf-8", guessed=False)
    except UnicodeDecodeError:
        encoding = _code_page(data)
        return Decoded(data.decode(encoding, "replace"), encoding, guessed=True)


def split_lines(text: str) -> list[str]:
    """Return the lines of a text, whichever line end it has.

    Unlike `str.splitlines`, this leaves alone the control codes that a wrong code page produces.
    """
    lines = re.split(r"\r{0,3}\n|\r", text)
    return lines if lines[-1] else lines[:-1]


def unicode_form(data: bytes) -> tuple[str, int] | None:
    """Return the encoding that the first bytes show, if any, and the length of its mark."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding, len(mark)
    # These files are mostly digits and commas, so in UTF-16 every other byte is zero.
    even, odd = data[0:512:2], data[1:512:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) <= len(letters) / 20:
            return encoding, 0
    return None


def _code_page(data: bytes) -> str:
    """Guess from the words that are not ASCII: the numbers around them only blur the picture."""
    first = re.search(rb"[\x80-\xff]", data)
    start = max(0, first.start() - 64) if first else 0
    window = data[start : start + 16 * _SAMPLE_BYTES]
    words = (word for word in re.split(rb"[\x00-\x2f]+", window) if not word.isascii())
    sample = b" ".join(dict.fromkeys(words))
    if len(sample) > _SAMPLE_BYTES:
        sample = sample[:_SAMPLE_BYTES].rpartition(b" ")[0] or sample[:_SAMPLE_BYTES]

    fit = {page: _fit(sample, page) for page in (*_LATIN_PAGES, *_OTHER_PAGES)}
    best = max(fit.values())
    rivals = [page for page, score in fit.items() if score >= best - 0.02]
    if best <= 0:
        return "latin-1"
    if len(rivals) == 1 or rivals[0] in _LATIN_PAGES or len(sample) < 64:
        return rivals[0]

    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=rivals, threshold=1.0).best()
    return match.encoding if match and match.coherence > 0 else rivals[0]


def _fit(sample: bytes, page: str) -> float:
    """Return the share of the characters beyond ASCII that look like writing in this page."""
    try:
        text = sample.decode(page)
    except UnicodeDecodeError:
        return 0.0
    foreign = [c for c in text if not c.isascii()]
    if page in _LATIN_PAGES:
        good = _latin_fit(text)
    elif page in _EVERYDAY:
        good = sum(bool(_EVERYDAY[page].fullmatch(c.encode(page, "replace"))) for c in foreign)
    else:
        good = sum(map(_cyrillic_fit, re.findall(r"[^\x00-\x7f]+", text)))
    if page not in _LATIN_PAGES:
        good -= len(re.findall(r"[^\x00-\x7f][a-z]", text)) / 2
    return good / max(1, len(foreign))


def _latin_fit(text: str) -> float:
    """Count the letters of the likeliest language in full, and those of others in part."""
    # Not writing: four accented letters in a row, a word of nothing else, a symbol inside a word.
    text = re.sub(r"[A-Za-z\x80-\U0010ffff]+", _unless_ideograph, text)
    kept = re.sub(r"[^\x00-\x7f]{4,}|\b[^\W\x00-\x7f]{2,}\b|(?<=[a-z])[±³º§×](?=[a-z])", "", text)
    counts = [
        sum(c in _SYMBOLS or c in letters or c.lower() in letters for c in kept)
        for letters in (*_ALPHABETS, "".join(_ALPHABETS))
    ]
    return (max(counts[:-1]) + counts[-1]) / 2


def _unless_ideograph(word: re.Match[str]) -> str:
    """Return a word, or nothing if two of its characters are more likely one of two bytes.

    "A相" in GBK reads as "AÏà", which no language that is written in Latin letters has.
    """
    text = word[0]
    if not re.search(r"[^\x00-\x7f]{2}", text):
        return text
    letters = "".join(c for c in text if c.isalpha() and c not in "ßµºª")
    is_cased = letters.isupper() or letters.islower() or letters.istitle()
    has_symbol = re.search(r"[^\x00-\x7f][±²³§×·]|[°±²³§×·ºª][^\x00-\x7f]", text)
    is_label = re.fullmatch(r"(?:[A-CIUVN]{1,2}|[IUV][abcn])?[^\x00-\x7f]{2}", text)
    return text if is_cased and not has_symbol and not is_label else ""


def _cyrillic_fit(word: str) -> float:
    """Count the Cyrillic or Greek letters of a word, unless its capitals fall at random."""
    letters = [c for c in word if unicodedata.category(c) in ("Ll", "Lu") or c in _SYMBOLS]
    shape = "".join("U" if c.isupper() else "l" for c in letters)
    rare = sum(c in "ЂЃЉЊЌЋЏђѓљњќћџЎўЈјЅѕҐґЪъЁёЄєЇї" for c in letters)
    # A unit such as kV has a capital in second place, and ends there.
    odd = shape[len(shape) < 4 :].count("lU") + shape.count("UUUl")
    return max(0, len(letters) - rare - 2 * odd)
