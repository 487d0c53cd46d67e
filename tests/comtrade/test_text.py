import codecs

import pytest

from recorder.comtrade.text import decode, split_lines

LINE = "Střed,REC1,2013\r\n4,2A,2D\r\n"


@pytest.mark.parametrize(
    "data",
    [
        LINE.encode(),
        LINE.encode("utf-8-sig"),
        LINE.encode("utf-16"),
        LINE.encode("utf-16-le"),
        LINE.encode("utf-16-be"),
        codecs.BOM_UTF16_BE + LINE.encode("utf-16-be"),
        LINE.encode("utf-32"),
    ],
)
def test_unicode_is_read_without_a_guess_and_without_its_mark(data):
    decoded = decode(data)
    assert (decoded.text, decoded.guessed) == (LINE, False)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Estação de Medição", "latin-1"),
        ("Umspannwerk Süd,Größe", "cp1252"),
        ("25 °C", "latin-1"),
        ("Peña São", "cp1252"),
        ("Rozvodna Čechy Střed", "cp1250"),
        ("Łódź Północ", "cp1250"),
        ("Подстанция Южная", "cp1251"),
        ("кВ", "cp1251"),
        ("ПС Южная,Ток фазы", "cp866"),
        ("母线电压", "gbk"),
        *((name, "gbk") for name in ("A相,B相,C相", "Ia相", "1号", "A线", "220kV侧", "相")),
        *((name, "cp1252") for name in ("AÇÃO", "Ação", "Süß", "Nº 1", "mm²", "±5 µs")),
        ("変電所 しゃ断器", "cp932"),
    ],
)
def test_a_legacy_name_among_numbers_is_found_and_flagged_as_a_guess(name, encoding):
    text = f"{name},1,1999\r\n" + "1,IA,,,A,0.001,0,0,-32767,32767,1,1,P\r\n" * 50
    decoded = decode(text.encode(encoding))
    assert (decoded.text, decoded.guessed) == (text, True)


def test_any_bytes_give_some_text():
    assert len(decode(bytes(range(1, 256))).text) > 127


def test_lines_end_only_at_line_ends():
    assert split_lines("a\r\nb\nc\rd\r\r\ne\x85f\x0cg\n") == ["a", "b", "c", "d", "e\x85f\x0cg"]
