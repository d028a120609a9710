"""What the name of a column says about its role and its unit, in English and several other languages."""

import re
import unicodedata

UNIT_WORDS = {
    "nanoseconds": "ns|nanos|nanoseconds?",
    "microseconds": "us|μs|micros|microseconds?",
    "milliseconds": "ms|msecs?|millis|milliseconds?",
    "seconds": "s|secs?|seconds?|seg|segundos|sek|sekunden|secondes|detik",
    "minutes": "m|mm|mins?|minutes?|minutos|minuten|minuti|menit",
    "hours": "h|hh|hrs?|hours?|horas|std|stunden|heures",
    "days": "d|days|dias|tage|jours",
}

CURRENCY_WORDS = "dollars?|usd|euros?|eur|gbp|chf|jpy|yen|inr|rupees?|pesos?|cents?|pence"
SERVER_COLUMN = (
    "(server|lane|counter|cashier|agent|booth|till|teller|window|desk|operator|worker|servidor|caja|kasse"
    "|schalter|guichet|kasir|loket)( (id|no|number|name))?"
)

_SERVICE = r"serv(ice|ing|icio|ico|izio)?|ser|svc|srv|bedien(ung)?s?|atencion|atendimento|(pe)?layanan"
# The first role with a word in the name has it, so that "service start" is a start.
_ROLE_WORDS = {
    "arrival": r"arriv(e|ed|es|als?|ee|o)|arr|join(ed)?|enqueued?|queued|submit(ted)?|entry|enter(ed)?"
    r"|checkin|llegada|chegada|ankunfts?|aankomst|datang|kedatangan",
    "start": r"start(s|ed)?|begin(s|ning)?|began|called|answered|inicio|beginn|debut|inizio|mulai",
    "end": r"end(s|ed)?|finish(ed)?|stop|complet(ed|ion)|depart(s|ed|ure)?|exit|leave|left|done|checkout"
    r"|fin|final|finalizacion|salida|fim|saida|ende|fine|selesai",
    "wait": r"wait(s|ed|ing)?|delay|queu(e)?ing|espera|warte|attente|attesa|tunggu",
    "duration": rf"{_SERVICE}|durations?|dur|handl(e|ing)|talk|process(ing)?|run|duracion|duracao|dauer"
    r"|duree|durata|durasi",
}
# Words for the two ends of a stay that are too common to outweigh those above.
_STAY_WORDS = {
    "start": r"in|from|on|plugin|connect(ed|ion)?|login|logon|opened|pickup|von|desde|entrada|entree|ingresso"
    r"|einfahrt|eingang|ein|van|masuk",
    "end": r"out|to|until|off|unplug(ged)?|plugout|disconnect(ed|ion)?|logout|logoff|closed|dropoff"
    r"|return(ed)?|bis|hasta|sortie|uscita|ausfahrt|ausgang|aus|tot|keluar",
}
_PHRASES = {
    r"(queue|q|wait|waiting) (start|entry)|check in|^time in$": "arrival",
    r"(queue|q|wait|waiting) (end|exit)": "start",
    r"check out|^time out$": "end",
    r"(queue|q) (time|duration)|time in (queue|line)|^asa\b": "wait",
    r"(speed (of|to)|(time|seconds|minutes) (to|before|until)) (answer|service)|answer (speed|delay)": "wait",
    r"service length|length of service": "service",
    r"\b(arrival|start|end|service|wait|waiting|run)(time|date)\b": r"\1 \2",
    r"\b(ankunfts|start|end|warte|service|bedien|bedienungs)(zeit|dauer|beginn|ende)\b": r"\1 \2",
}
_FILLER = (
    r"times?|timestamp|ts|t|date|datetime|clock|utc|local|at|of|in|on|the|ss|hh?mm(ss)?|military|decimal|customer|call|job"
    r"|request|hora|tiempo|tempo|temps|heure|zeit|uhrzeit|waktu|jam|fecha|de|del|du|d|di|la|\d+"
)


def words(name: str) -> list[str]:
    """Returns a name's words in lower case without accents: "Serv_timeSec" has serv, time and sec."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())


def is_named(name: str, pattern: str) -> bool:
    """Returns whether the pattern matches the whole name, written as its `words` with spaces between."""
    return re.fullmatch(pattern, " ".join(words(name))) is not None


def mentions(name: str, pattern: str) -> bool:
    """Returns whether the pattern matches any one of the name's `words`."""
    return any(re.fullmatch(pattern, word) for word in words(name))


def role_of(name: str) -> tuple[str | None, int]:
    """Returns the role that a column's name suggests, or None, and how sure that is.

    The sureness is 2 if the name speaks of the service ("service end"), 1 if it says nothing but its role
    ("exit time"), and 0 if it has other words that may change its meaning ("queue size at arrival").
    """
    phrase = " ".join(words(name))
    for pattern, meaning in _PHRASES.items():
        phrase = re.sub(pattern, meaning, phrase)
    for role, pattern in _ROLE_WORDS.items():
        if mentions(phrase, pattern):
            known = "|".join([pattern, _ROLE_WORDS["duration"], _FILLER, *UNIT_WORDS.values()])
            if role != "duration" and role != "wait" and mentions(phrase, "durations?|dur|inter|between"):
                return None, 0
            if not all(re.fullmatch(known, word) for word in phrase.split()):
                return role, 0
            return role, 1 + mentions(phrase, _SERVICE)
    return None, 0


def stay_role_of(name: str) -> str | None:
    """Returns "start" or "end" for a name such as "Plug in", "Date out" or "Von", and otherwise None."""
    for role, pattern in reversed(_STAY_WORDS.items()):
        known = "|".join([pattern, _FILLER, "plug|sign|log|drop|session|datum|tanggal", *UNIT_WORDS.values()])
        if mentions(name, pattern) and all(re.fullmatch(known, word) for word in words(name)):
            return role
    return None


def unit_of(name: str) -> str | None:
    """Returns the unit of time that a name states, or None. For "mm:ss" it is that of the first field."""
    # A lone "d" is more often French than days, and so is an "s" after an apostrophe English.
    for word in words(re.sub(r"(?i)['’]s\b|\bd['’_ ]", " ", name)):
        for unit, pattern in UNIT_WORDS.items():
            if re.fullmatch(pattern, word):
                return unit
    return None
