"""Finding the column that says which service of a menu each customer chose, each at its own price."""

from collections.abc import Mapping

import numpy as np

from jaxqueue._logs.columns import MOMENTS, kind_of
from jaxqueue._logs.table import LogTable, Mask

_ROWS = 2000  # successive rows that decide
_MOST_ITEMS = 30


def menu_column(table: LogTable, served: Mask, columns: Mapping[str, str]) -> dict[str, str]:
    """Returns {"menu": column} if a column's label settles each customer's price, and otherwise {}.

    On a menu, neighbours pay the same just if they have the same label, and the labels come mixed, as choices
    do. A label that lasts for a spell, such as "peak" or "trial B", belongs to a price that everyone saw.
    """
    rows = table.take(np.flatnonzero(served)[:_ROWS])

    def changes(name: str) -> Mask:
        text = rows.text(name).fill_null("")
        return (text[1:] != text[:-1]).to_numpy()

    if (repriced := changes(columns["price"])).sum() < max(10, 0.08 * len(repriced)):
        return {}
    times = [columns.get(role) for role in (*MOMENTS, "price", "wait", "duration")]
    for name in (name for name in rows.names if name not in times):
        counts = rows.text(name).fill_null("").unique_counts().to_numpy()
        if not 1 < len(counts) <= min(_MOST_ITEMS, len(rows.line) / 4):
            continue
        relabelled, by_chance = changes(name), 1 - np.sum((counts / counts.sum()) ** 2)
        is_mixed = 0.5 * by_chance < relabelled.mean() < min(1.5 * by_chance, 0.999)
        is_copy = kind_of(rows, name) == "number" and np.array_equal(repriced, relabelled)  # such as the tax
        if is_mixed and not is_copy and repriced[relabelled].mean() > 0.6 > 4 * repriced[~relabelled].mean():
            return {"menu": name}
    return {}
