"""Which rows are customers who were served, which gave up, and why each of the others was skipped."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxqueue._logs.log import Floats, Lines, name_lines
from jaxqueue._logs.names import is_named, mentions, role_of, words
from jaxqueue._logs.table import LogTable, Mask, listing, matches, printable, shell_option
from jaxqueue._logs.values.quantities import floats

_SUMMARY = r"(?i)^\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average|promedio)\s*:?\s*$"
_SEPARATE_QUEUES = "node|resource|replication"

# Each of these patterns matches the start of a cell's words, which are in lower case and have no accents.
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
# These count anywhere in a row that has no service.
_TURNED_AWAY = (
    r"(.* )?(reject|blocked|(turned|sent) away|turn ?away|overflow|divert|rechaz|abgewiesen|besetzt|ocupad"
    r"|(busy|occupied|full|unavailable)$|(at|over|no) capacity|no vacanc|none (free|available)"
    r"|no ?(\w+ )?(server|agent|staff|operator|charger|place|space|room|bed|bay|table|seat|line|pump)s?\b)"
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


class RowFilter:
    """The rows that are still in use, and the first reason for which each of the others was skipped.

    The steps of reading share one filter, and change it in place.
    """

    def __init__(self, table: LogTable) -> None:
        self.table = table
        self.used = np.ones(len(table.line), bool)
        self.skipped: dict[str, Lines] = {}
        self.gave_up = self.balked = np.empty(0, np.int64)  # lines, among the skipped

    def skip(self, reason: str, rows: Mask) -> None:
        """Skips the rows in this mask for a reason. Raises ValueError if no row is left."""
        if (rows := rows & self.used).any():
            earlier = self.skipped.get(reason, np.empty(0, np.int64))
            self.skipped[reason] = np.sort(np.concatenate([earlier, self.table.line[rows]]))
            self.used &= ~rows
        if not self.used.any():
            reasons = "; ".join(f"{why} ({name_lines(lines)})" for why, lines in self.skipped.items())
            raise ValueError(f"every row was skipped: {reasons}. Mend those rows, or name other columns")

    def skip_unread(self, name: str, values: Floats, mend: str) -> None:
        """Skips the rows whose `values`, read from the column `name`, are NaN, after `require_readable`."""
        self.skip(f"unreadable {name}", self.require_readable(name, values, mend))
        self.skip(f"missing {name}", np.isnan(values))

    def require_readable(self, name: str, values: Floats, mend: str) -> Mask:
        """Returns a mask of the rows in use whose cell in the column `name` is filled, but was read as NaN.

        Many of those mean that the column is misunderstood, so they raise ValueError with the `mend`.
        """
        lacking = np.isnan(values) & self.used
        if not lacking.any():
            return lacking
        text = self.table.text(name)
        unreadable = lacking & text.is_not_null().to_numpy()
        garbled = unreadable & matches(text, r"\d")
        if garbled.sum() > max(2, self.used.sum() / 5) or (unreadable == self.used).all():
            raise ValueError(
                f"cannot read {unreadable.sum():,} cells of column {name!r}, such as "
                f"{self.table.example(name, unreadable)}; mend them, or {mend}"
            )
        return unreadable

    def go_on_with(self, table: LogTable) -> None:
        """Goes on with this table less the skipped rows, which must not affect how the rest are read."""
        self.table = table.take(np.flatnonzero(self.used))
        self.used = np.ones(len(self.table.line), bool)


def select_served(row_filter: RowFilter, keep: Mapping[str, object]) -> list[str]:
    """Skips the rows that are not served customers of one queue, and returns warnings."""
    table, warnings = row_filter.table, []
    if table.overflowing is not None:
        if table.overflowing.mean() > 0.2 and table.overflowing.sum() > 1:
            raise ValueError(
                f"there are more cells than column names on {name_lines(table.line[table.overflowing])}; "
                f"name every column, and put quotes around cells that contain {table.separator!r}"
            )
        row_filter.skip("more cells than column names", table.overflowing)
    for column in table.cells[:, :2]:
        if not column.dtype.is_numeric():
            row_filter.skip("a row of totals", matches(column.cast(pl.String), _SUMMARY))

    kept = {table.find(name, "--keep"): wanted for name, wanted in keep.items()}
    for name, wanted in kept.items():
        row_filter.skip(f"left out by --keep {name}", ~_rows_with_value(table, name, wanted))
    outcomes, telling = _read_outcomes(table, ignored=kept), _outcome_columns(table)
    row_filter.gave_up = table.line[outcomes.gave_up & row_filter.used]
    row_filter.balked = table.line[outcomes.balked & row_filter.used]
    row_filter.skip("not served", outcomes.unserved)
    for name in table.names:
        if name in kept or not (name in telling or is_named(name, _SEPARATE_QUEUES)):
            continue
        values = table.text(name).filter(row_filter.used).drop_nulls().unique(maintain_order=True)
        if len(values) < 2:
            continue
        found = f"{name!r} has the values {listing(values, 8)}"
        served = _means_served(values)
        choice = shell_option("--keep", f"{name}={values[int(served.argmax())]}")
        if is_named(name, _SEPARATE_QUEUES) and _is_simulated(table):
            raise ValueError(f"the log mixes several queues: {found}; choose one, as in {choice}")
        if not served.all():
            warnings.append(f"Column {found}, and all were used; to use only some, give {choice}")
    return warnings


def _is_simulated(table: LogTable) -> bool:
    """Returns whether the table has a column that only a simulator writes."""
    return any(is_named(name, "record type|activity time|replication") for name in table.names)


def _rows_with_value(table: LogTable, name: str, wanted: object) -> Mask:
    """Returns a mask of the rows that hold a `wanted` value, in any letter case or form of number."""
    values = list(wanted) if isinstance(wanted, Collection) and not isinstance(wanted, str) else [wanted]

    def folded(text: pl.Series) -> pl.Series:
        text = text.str.strip_chars().str.normalize("NFKC").str.to_lowercase()
        return text.str.strip_suffix(" 00:00:00").fill_null("")  # as a spreadsheet's dates end

    text = table.cells[name].cast(pl.String)
    targets = folded(pl.Series([printable(str(value)) for value in values], dtype=pl.String))
    rows = folded(text).is_in(targets.to_list()).to_numpy() | np.isin(floats(folded(text)), floats(targets))
    if not rows.any():
        seen = table.text(name).drop_nulls().unique(maintain_order=True)
        raise ValueError(f"--keep: no row has {name}={listing(values)}; its values are {listing(seen, 12)}")
    return rows


@dataclass
class Outcomes:
    """What became of each row's customer, as masks of which each lies within the one before."""

    unserved: Mask
    gave_up: Mask
    balked: Mask  # gave up without waiting


def _read_outcomes(table: LogTable, ignored: Collection[str]) -> Outcomes:
    """Returns what the outcome columns and yes-or-no flags say, apart from the `ignored` columns."""
    unserved, gave_up, balked = np.zeros((3, len(table.line)), bool)
    simmer = _simmer_columns(table)
    for name in _outcome_columns(table):
        if name not in ignored:
            text = table.text(name)
            unserved |= _starts_with(text, _OTHERWISE_UNSERVED)
            gave_up |= _starts_with(
                text, f"{GAVE_UP}|(customer|caller|patient|client|call|queue) (aband|gave up)"
            )
            balked |= _starts_with(text, _BALKED)
    for name in table.names:
        if name in ignored:
            continue
        if is_named(name, _SERVED_FLAG):
            unserved |= _starts_with(table.text(name), _NO)
        elif is_named(name, _CANCELLED_FLAG):
            unserved |= _starts_with(table.text(name), _YES)
        elif is_named(name, _GAVE_UP_FLAG) and _is_flag(table.text(name)):
            flagged = _starts_with(table.text(name), _YES)
            gave_up |= flagged
            balked |= flagged & mentions(name, r"bau?lk\w*")
    turned_away = _turned_away(table, ignored)
    gave_up, balked = gave_up | turned_away, balked | turned_away
    if simmer:  # whoever left with no activity, even if "finished"; those still there have no end
        activity, end = (table.text(name) for name in simmer)
        gave_up |= (floats(activity.str.replace(",", ".")) == 0) & end.is_not_null().to_numpy()
    return Outcomes(unserved | gave_up, gave_up, balked)


def _turned_away(table: LogTable, ignored: Collection[str]) -> Mask:
    """Returns a mask of the rows that have no service, and say anywhere that there was no room for them.

    A word that the same column also has for the served, such as a wash that is "full", says nothing.
    """
    sample, found = table.sample(), np.zeros(len(table.line), bool)
    timed = [
        name
        for name in table.names
        if role_of(name)[0] in ("start", "end", "duration") and matches(sample.text(name), r"\d").mean() > 0.2
    ]

    def unserved(rows: LogTable) -> Mask:
        texts = [rows.text(name) for name in timed]
        same = [(a == b).fill_null(False).to_numpy() for a, b in itertools.combinations(texts, 2)]
        return np.any([~matches(text, "[1-9]") for text in texts] + same, axis=0)

    def marks(rows: LogTable, name: str) -> Mask:
        is_flag = is_named(name, _FLAG.format(rf"({_TURNED_AWAY})\w*"))
        return _starts_with(rows.text(name), _YES if is_flag else _TURNED_AWAY)

    if not timed or not (is_unserved := unserved(sample)).any():
        return found
    rows = np.flatnonzero(unserved(table))
    served, others = sample.take(np.flatnonzero(~is_unserved)), table.take(rows)
    for name in (name for name in table.names if name not in ignored):
        if not marks(served, name).any():
            found[rows] |= marks(others, name)
    return found


def _outcome_columns(table: LogTable) -> list[str]:
    """Returns the columns whose name speaks of an outcome, or whose cells mostly do."""
    sample = table.sample()

    def holds_outcomes(name: str) -> bool:
        if is_named(name, _OUTCOME):
            return True
        text = sample.text(name).drop_nulls()
        if text.n_unique() > 12 or not matches(text, r"^\D").any():
            return False
        others = _starts_with(text, f"{GAVE_UP}|{_FAILED}|cancel|no ?show|pending")
        return bool(others.any() and _starts_with(text, _SERVED).mean() > 0.2)

    return [name for name in table.names if not mentions(name, _OTHER_STATUS) and holds_outcomes(name)]


def _means_served(text: pl.Series) -> Mask:
    """Returns a mask of the cells that say that the customer was served."""
    return _starts_with(text, _SERVED)


def _simmer_columns(table: LogTable) -> list[str]:
    """Returns the columns of the activity time and the end time in simmer's records, and otherwise []."""
    names = {" ".join(words(name)): name for name in table.names}
    marks = ("activity time", "end time", "start time")
    return [names[mark] for mark in marks[:2]] if names.keys() >= set(marks) else []


def _is_flag(text: pl.Series) -> bool:
    """Returns whether most cells say yes or no."""
    return bool(_starts_with(text, f"{_YES}|{_NO}").sum() > 0.8 * text.count())


def _starts_with(text: pl.Series, pattern: str) -> Mask:
    """Returns a mask of the cells that start with the pattern, ignoring case, accents and punctuation."""
    values = text.drop_nulls().unique()
    spaced = values.str.normalize("NFKD").str.replace_all(r"\p{M}", "").str.replace_all(r"[\W_]+", " ")
    found = values.filter(matches(spaced.str.strip_chars().str.to_lowercase(), f"^({pattern})"))
    return text.is_in(found.implode()).fill_null(False).to_numpy()
