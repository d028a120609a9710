"""What the columns of a log say became of each customer: served, gave up, or neither."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.column_names import is_named, mentions, words
from jaxqueue._logs.quantities import floats
from jaxqueue._logs.table import Mask, Table, matches

# Each pattern matches the start of a cell's words, which are in lower case and have no accents.
_BALKED = r"bau?lk|did not (join|enter)|never joined"
GAVE_UP = (
    rf"{_BALKED}|aband|abband|abnd?\b|abd\b|reneg|hang\b|h[au]ng(ed)? ?up|gave ?up|give ?up|quit\b|impatient"
    r"|walk(ed)? ?(out|away|off)|left( the)?( queue| line| early| unserved)?$|left (without|before)|lwbs"
    r"|desist|colg(o|ad)|se fue|aufgelegt|aufgegeben|aufleger|raccroch|rinunci|opgehangen|afgehaakt"
)
_OTHERWISE_UNSERVED = (
    r"reject|refused|denied|blocked|turned away|cancel|no ?(show|answer)|did not (attend|show)|phantom"
    r"|miss(ed|ing|es)?\b|left|lost|drop|hang|hung|(still )?waiting|queued|in ?(queue|service|progress)"
    r"|pending|running|interrupted|(not ?|un)(served|answered|finished)|an+ul|rechaz|pendiente|pendente"
    r"|en (espera|attente)|no (atendid|asisti)|nao atendid|storniert|abgesagt|abgelehnt|wartend"
    r"|nicht (bedient|erschienen)|batal"
)
_SERVED = (
    r"serv|complet|finish|done|ok|succe|answer|agent|handled|closed|resolved|paid|seen|atendid|finaliz"
    r"|bedient|erledigt|angenommen|abgeschlossen|termin|traite|selesai"
)
_FAILED = r"fail|error|time(d )?out|abort|killed|fall(o|id)|fehl|echec|echou"
_STATUS = "outcome|status|disposition|estatus|statut|esito"
_OUTCOME = (
    rf"(call |ticket |job )?(state|result|estado|resultado)|record type|ergebnis|etat|stato"
    rf"|(.* )?({_STATUS})( .*)?|\w+status"
)
# The status of something other than the visit.
_OTHER_STATUS = (
    "pay|payment|pago|billing|invoice|claim|insurance|marital|member|membership|employment|lab|test"
    "|time|date|timestamp|changed|updated"
)
_FLAG = "((is|was|has|call|customer) )?({})( flag| yn| y n)?"
_SERVED_FLAG = _FLAG.format("finished|served|completed|answered|atendid[oa]|bedient|servi|servito")
_GAVE_UP_FLAG = _FLAG.format(rf"({GAVE_UP})\w*( being seen| service)?")
_CANCELLED_FLAG = _FLAG.format("cancell?ed|no ?show|rejected|cancelad[oa]|storniert|annule")
_YES = r"(true|t|yes|y|1( 0+)?|x|si|sim|ja|oui|wahr|vrai|verdadero)$"
_NO = r"(false|f|no|n|0( 0+)?|nao|nein|non|falsch|faux|falso)$"


@dataclass
class Outcomes:
    """Masks over the rows of a table, each within the one before."""

    unserved: Mask
    gave_up: Mask
    balked: Mask  # gave up without waiting


def read_outcomes(table: Table, ignored: Collection[str]) -> Outcomes:
    """What the outcome columns and flags say, apart from those in `ignored`."""
    unserved, gave_up, balked = np.zeros((3, len(table.line)), bool)
    simmer = _simmer_columns(table)
    for name in outcome_columns(table):
        if name not in ignored:
            text = table.text(name)
            unserved |= _says(text, _OTHERWISE_UNSERVED)
            gave_up |= _says(text, f"{GAVE_UP}|(customer|caller|patient|client|call|queue) (aband|gave up)")
            balked |= _says(text, _BALKED)
    for name in table.names:
        if name in ignored:
            continue
        if is_named(name, _SERVED_FLAG):
            unserved |= _says(table.text(name), _NO)
        elif is_named(name, _CANCELLED_FLAG):
            unserved |= _says(table.text(name), _YES)
        elif is_named(name, _GAVE_UP_FLAG) and _is_flag(table.text(name)):
            flagged = _says(table.text(name), _YES)
            gave_up |= flagged
            balked |= flagged & mentions(name, r"bau?lk\w*")
    if simmer:  # whoever left with no activity, even if "finished"; those still there have no end
        activity, end = (table.text(name) for name in simmer)
        gave_up |= (floats(activity.str.replace(",", ".")) == 0) & end.is_not_null().to_numpy()
    return Outcomes(unserved | gave_up, gave_up, balked)


def outcome_columns(table: Table) -> list[str]:
    """The columns whose name speaks of an outcome, or whose cells mostly do."""
    sample = table.sample()

    def holds_outcomes(name: str) -> bool:
        if is_named(name, _OUTCOME):
            return True
        text = sample.text(name).drop_nulls()
        if text.n_unique() > 12 or not matches(text, r"^\D").any():
            return False
        others = _says(text, f"{GAVE_UP}|{_FAILED}|cancel|no ?show|pending")
        return bool(others.any() and _says(text, _SERVED).mean() > 0.2)

    return [name for name in table.names if not mentions(name, _OTHER_STATUS) and holds_outcomes(name)]


def means_served(text: pl.Series) -> Mask:
    return _says(text, _SERVED)


def _simmer_columns(table: Table) -> list[str]:
    """The activity time and the end time, if these are simmer's records."""
    names = {" ".join(words(name)): name for name in table.names}
    marks = ("activity time", "end time", "start time")
    return [names[mark] for mark in marks[:2]] if names.keys() >= set(marks) else []


def _is_flag(text: pl.Series) -> bool:
    return bool(_says(text, f"{_YES}|{_NO}").sum() > 0.8 * text.count())


def _says(text: pl.Series, pattern: str) -> Mask:
    """The cells whose words start with the pattern."""
    values = text.drop_nulls().unique()
    spaced = values.str.normalize("NFKD").str.replace_all(r"\p{M}", "").str.replace_all(r"[\W_]+", " ")
    found = values.filter(matches(spaced.str.strip_chars().str.to_lowercase(), f"^({pattern})"))
    return text.is_in(found.implode()).fill_null(False).to_numpy()
