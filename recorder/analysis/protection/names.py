"""What a status channel is, going by its name.

A name is cut into lower-case words, and the first rule that fits it decides. The rules are strict:
a signal that is passed over leaves a time null, while a wrong one gives a wrong time.
"""

import re
from typing import Literal

#: `operate` is one protection function's decision, which stands in where no trip is recorded.
#: `position` is a breaker's contact of which the name does not say whether 1 is closed or open.
Role = Literal["trip", "operate", "pickup", "failure", "closed", "open", "position"]

_LONGEST = 200
_WORD = re.compile(r"52[ab](?![a-z])|[^\W\d_]+|\d+")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def _any(words: str, within: str = "") -> re.Pattern[str]:
    """Match one of the whole `words`, or of the texts `within` a word. `~` stands for a space."""
    either = [rf"\b(?:{'|'.join(words.split())})\b", *within.split()]
    return re.compile("|".join(either).replace("~", " "))


# Signals about a trip or a breaker that are neither: supervision, blocking, settings, lamps, the
# teleprotection channel, the quality of a value, and other apparatus.
_ABOUT = _any(
    r"""blo[cq]k?\w* blk\w* blq inhib\w* disabl\w* enabl\w* ena sup supv\w* superv\w* tcs tcm 74
    mon monit\w* healthy ok ready rdy alarm\w* alm warn\w* test\w* led lamp reset rst count\w* cnt
    perm permi\w* force prep\w* arm armed no~trip not spring gas sf~6 pressure
    discrep\w* (?:trip|close)~c\w*t
    (?:rx|tx)\w* send sent rec(?:eive\w*|v|vd) carrier q$ quality invalid valid\w* questionable lost
    stale bad intermediate simulat\w* osc\w* trig\w* xswi 89 isolator disconnector earthing
    бл блок\w* бк запрет\w* выв\w* разр\w* неиспр\w* контр\w* цеп\w* осц\w* сигн\w* готов\w*
    \w*sperr\w* \w*überw\w* \w*kreis\w* circuito""",
    "闭锁 断线 告警 异常 监视 压板 收信 发信 录波 刀闸 储能",
)
_FAILURE = _any(
    r"(?:50~|62~)?bf cbf bfp? bft bfail\w* bftr\w* lbb rbrf ccrbrf уров "
    r"(?:breaker|bkr|brk|cb)~(?:\d+~)?fail\w* falh?l?a~(?:de~)?(?:dj|disj\w*|int\w*)",
    "失灵",
)
_BEFORE_FAILURE = _any(
    r"st str start\w* init\w* ini pkp pickup re~?trip\w* op~in пуск\w* с", "启动"
)
_FAILED = _any(r"fail\w* faulty")
_RECLOSING = _any(r"ar 79 rrec reclos\w* апв", "重合")
_TRIP = _any(
    r"""trip(?:ped|ping|[abc]|l)? [gmp]trip intertrip trp tr~(?:general|phs|local|remote)
    ptrc~.*tr ^tp[abc](?:~\d)?$ ^3~pt$ ^tr$ disparo disp d[eé]cl(?:enchement)? ausl[oö]e?sung
    auskommando (?:gen|general|schutz|ger[aä]te)~aus scatto откл отключение отключить""",
    "跳闸 跳出口 永跳 三跳 跳[abc] [abc]相?跳(?!位)",
)
# In Russian relays the more severe of two starting elements is named "tripping".
_STARTING_ELEMENT = _any(r"откл~(?:(?:d~)?[iu]~\d|рнм\w*)")
_PICKUP = _any(
    r"pick~?up picked pkp pu start(?:ed)?[abc]? str arranque partida anregung anr "
    r"d[eé]marrage пуск",
    "启动 起动",
)
_OPERATE = _any(r"op oper operated? сраб\w*", "动作")
_FUNCTION = _any(
    r"""^operated?$ prot\w* relay dist\w* diff\w* zone z~\d [it]?oc ef 21 50 51 67 87
    p(?:dis|dif|toc|ioc|trc) мтз то дз дзт дзл дфз нвчз тзнп защ\w*""",
    "保护 差动 距离 过流 零序",
)
_BREAKER = _any(
    r"52 cb [a-z]+~?cb breaker bkr brk xcbr qa q~0 \w{0,2}dj disj\w* interruptor ls выключатель",
    "开关 断路器",
)
_COMMAND = _any(r"cmd command order coil output man manual cswi")
_CLOSED = _any(r"closed? clsd cls fech\w* cerrado ferm[eé] ein включен\w*")
_OPEN = _any(r"open(?:ed)? opn abert\w* abierto ouvert aus отключен[оа]?")
_POSITION = _any(r"pos position status state aux estado", "位置")
_LABELS = frozenset(("pole", "phase"))
_CLOSED_CONTACT = _any(r"52a 52~a[abc] рпв", "合位")
_OPEN_CONTACT = _any(r"52b 52~b[abc] рпо", "分位 跳位")


def role_of(name: str) -> Role | None:
    """Return the role that a name has by custom, if it has one."""
    text = " ".join(_WORD.findall(_CAMEL.sub(" ", name[:_LONGEST]).casefold()))
    if _ABOUT.search(text):
        return None
    if _FAILURE.search(text):
        return None if _BEFORE_FAILURE.search(text) else "failure"
    if _FAILED.search(text) or _RECLOSING.search(text):
        return None
    if _STARTING_ELEMENT.search(text):
        return "pickup"
    if _TRIP.search(text):
        return "trip"
    if _PICKUP.search(text):
        return "pickup"
    if _OPERATE.search(text) and _FUNCTION.search(text):
        return "operate"
    return _contact(text)


def _contact(text: str) -> Role | None:
    if _CLOSED_CONTACT.search(text):
        return "closed"
    if _OPEN_CONTACT.search(text):
        return "open"
    if not _BREAKER.search(text) or _COMMAND.search(text):
        return None
    if _CLOSED.search(text):
        return "closed"
    if _OPEN.search(text):
        return "open"
    others = {word for word in _BREAKER.sub("", text).split() if len(word) > 2 and word.isalpha()}
    return "position" if _POSITION.search(text) or others <= _LABELS else None
