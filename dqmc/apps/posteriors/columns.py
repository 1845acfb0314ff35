"""Which of a table's columns are parameters. The rules are the same for files, frames and dictionaries."""

import re
import textwrap
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dqmc.apps.posteriors.table import MIN_ROWS, Table, TableOptions, column_label
from dqmc.errors import DqmcError, check_choice

INDEX_NAME = re.compile(r"|Unnamed: \d+|\.\.\.1")
COUNTER = re.compile(r"\.?(chain|draw|iteration|iter)s?", re.IGNORECASE)
WARM_UP_FLAG = re.compile(r"\.?(warm_?up|tune)(__)?", re.IGNORECASE)
WEIGHTS = (".weight", ".log_weight")
WEIGHT_NAME = re.compile(
    r"((importance|posterior|sample)_)?(weights?|wts?|multiplicity|lw|(log|ln)_?(weights?|wt?))", re.IGNORECASE
)
LOG_NAME = re.compile(r"(.*[\W_])?(log|ln_?w|lw$)", re.IGNORECASE)
DENSITY = re.compile(r"minuslogpost|(log|ln)_?l(ike(lihood)?)?", re.IGNORECASE)
# These could be parameters too, so they are dropped only from a table that is plainly a sampler's output.
GETDIST = re.compile(r"weight|logl|minuslog(post|prior)(__.*)?|chi2(__.*)?|.*\*")
STATISTICS = re.compile(
    r"lp|logp|log_?(prob|density|joint|prior|likelihood)|n_steps|is_accept|acceptance_rate|tree_depth|diverging"
    r"|(max_)?hamiltonian_energy(_error)?|numerical_error|(nom_)?step_size"
)


def choose(table: Table, columns: Any, options: TableOptions) -> Table:
    """The table of the parameters alone, with their weights."""
    width = table.values.shape[1]
    names = [_plain_name(name) for name in table.names or [""] * width]
    _leave_out_marked_rows(table, names)
    values, weighing = table.values, _weight_column(names, options)
    labelling = [i for i in range(width) if _is_blank(table, names, i)]
    first = next((i for i in range(width) if i not in labelling), 0)
    if columns is None:
        dropped = [i for i in range(width) if _is_bookkeeping(values, names, i, options, first)]
        if first not in dropped and first != weighing and _is_index(table, first, options.index):
            labelling.append(first)
        kept = [i for i in range(width) if i not in (*labelling, *dropped, weighing)]
    else:
        kept, dropped = _selected(names, columns), []
    if weighing is None and options.weights is None and width > 1 and len(values) >= MIN_ROWS:
        for column in set(range(width)) - {*labelling, *(() if columns is None else kept)}:
            _check_not_weights(table, column)
    if weighing == 0 and columns is None and table.names is None and width > 2 and _has_a_density(table):
        raise DqmcError(f"its second column seems a log-density. Give the parameters, as columns={[*range(2, width)]}")
    if not kept:
        raise DqmcError("no columns of draws are left without the index and the bookkeeping. Choose with columns=")
    if faults := [table.faults[i] for i in (*kept, weighing) if i in table.faults]:
        raise DqmcError(min(faults)[1])
    if left_out := ", ".join(names[i] for i in dropped if i != weighing):
        table.notes.append(textwrap.shorten(left_out, 200))
    labels = None if table.names is None else [names[i].rstrip("*") or f"x[{j}]" for j, i in enumerate(kept)]
    parameters = values if kept == list(range(width)) else values.take(kept, axis=1)
    chosen = Table(parameters, labels, notes=table.notes)
    if weighing is not None:
        chosen.weights, chosen.are_logs = values[:, weighing].astype(float), bool(LOG_NAME.match(names[weighing]))
    return chosen


def _plain_name(name: str) -> str:
    """ArviZ's frames call a column (group, name, ...); one outside the posterior group is marked as Stan would."""
    if match := re.match(r"\('(\w*(?:posterior|stats|likelihood|predictive|prior)\w*)', '(.*?)'", name):
        return match[2] if match[1] == "posterior" else f"{match[1]}.{match[2]}__"
    return re.sub(r"^\('(.*\[.*?\])', .*\)$", r"\1", name)


def _leave_out_marked_rows(table: Table, names: list[str]) -> None:
    if {"log_p__", "log_g__"} <= set(names):
        densities = table.values[:, [names.index("log_p__"), names.index("log_g__")]]
        table.leave_out_rows((np.arange(len(densities)) == 0) & ~densities.any(1), "variational mean's")
    for column, name in enumerate(names):
        if WARM_UP_FLAG.fullmatch(name) and np.isin(flags := table.values[:, column], (0, 1)).all():
            table.leave_out_rows(flags == 1, "warm-up")


def _is_getdist(names: list[str]) -> bool:
    """GetDist, Cobaya and UltraNest put the weight right before the density."""
    return any(pair in (("weight", "minuslogpost"), ("weight", "logl")) for pair in pairwise(names))


def _weight_column(names: list[str], options: TableOptions) -> int | None:
    if options.weights is None:
        known = [*WEIGHTS, "weight"] if _is_getdist(names) else WEIGHTS
        return next((names.index(name) for name in known if name in names), None)
    return None if options.weights is False else _selected(names, [options.weights])[0]


def _check_not_weights(table: Table, column: int) -> None:
    """Refuse a column that shows that the rows may not count equally."""
    cells = np.nan_to_num(table.values[:, column], posinf=0, neginf=-1e30)
    name, label = table.names[column] if table.names else "", column_label(table.names, column)
    is_named, are_shares = WEIGHT_NAME.fullmatch(name), cells.max() < 1 and abs(cells.sum() - 1) < 1e-3
    could_weigh = cells.min() >= 0 and (is_named or are_shares or (column == 0 and _could_be_getdist(table)))
    if could_weigh or (is_named and LOG_NAME.match(name)):
        raise DqmcError(
            f"{label} may weight the rows. If so, say weights={name or column!r}, and give the parameters in columns= "
            "to leave out a log-density. If not, say weights=False"
        )
    is_density = DENSITY.fullmatch(name) or (not name and column > 0)
    if is_density and cells[0] < cells[-1] and (cells[1:] >= cells[:-1]).all() and not _is_whole(cells):
        raise DqmcError(
            f"{label} only rises, as the likelihood of a nested sampler's dead points does, and those are no draws. "
            "Give its posterior, with weights=. If the rows do count equally, say weights=False"
        )


def _could_be_getdist(table: Table) -> bool:
    """Whether unnamed columns look like weight, log-density, parameters. In spaced text, one sign of that is enough."""
    if table.names is not None or table.values.shape[1] < 3:
        return False
    weights = np.nan_to_num(table.values[:, 0])
    are_scaled = weights.max() == 1 != table.values[:, 1].max()  # as PolyChord's are
    are_counts = _is_whole(weights) and weights.min() >= 1 and (weights == 1).sum() > 1
    if (are_scaled or are_counts) == table.is_spaced:
        return table.is_spaced
    return _has_a_density(table)


def _has_a_density(table: Table) -> bool:
    """Whether the second column follows the later ones as a log-density would, in the rows of the largest first."""
    heavy = np.nan_to_num(table.values[np.argsort(np.nan_to_num(table.values[:, 0]))[-1000:]])
    directions, sizes, _ = np.linalg.svd(heavy[:, 2:] - heavy[:, 2:].mean(0), full_matrices=False)
    distances = np.square(directions[:, sizes > 1e-10 * sizes[0]]).sum(1)  # Mahalanobis's, which a log-density follows
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(distances, heavy[:, 1])[0, 1]) > 0.7)


def _is_whole(column: np.ndarray) -> bool:
    return bool((column == np.floor(column)).all())


def _is_blank(table: Table, names: list[str], column: int) -> bool:
    is_empty = "is empty" in table.faults.get(column, (0, ""))[1]
    return not names[column] and is_empty and bool(np.isnan(table.values[:, column]).all())


def _is_bookkeeping(values: np.ndarray, names: list[str], column: int, options: TableOptions, first: int) -> bool:
    name = names[column]
    if name.endswith("__") or name in WEIGHTS or (GETDIST.fullmatch(name) and _is_getdist(names)):
        return True
    if COUNTER.fullmatch(name) or WARM_UP_FLAG.fullmatch(name):
        is_label = _is_whole(values[:, column]) or bool(np.isnan(values[:, column]).all())
        return is_label and not (column == first and options.index is False)
    return bool(STATISTICS.fullmatch(name)) and any(COUNTER.fullmatch(other) for other in names)


def _is_index(table: Table, column: int, declared: bool | None) -> bool:
    """Whether the first column only labels the rows."""
    if declared is not None:
        return declared
    cells = table.values[:, column]
    if table.names is not None and INDEX_NAME.fullmatch(table.names[column]):
        return _is_whole(cells) or bool(np.isnan(cells).all())
    if len(cells) > 2 and cells[0] % 1 == 0 and cells[-1] - cells[0] == len(cells) - 1 and (np.diff(cells) == 1).all():
        raise DqmcError(
            f"{column_label(table.names, column)} counts the rows. Say index=True to drop it, or index=False to keep it"
        )
    return False


def _selected(names: list[str], columns: Any) -> list[int]:
    """A name without its indices, such as theta, stands for theta[0], theta.1 and the like."""
    kept = []
    for wanted in columns if isinstance(columns, Sequence) and not isinstance(columns, str) else [columns]:
        if isinstance(wanted, int) and not isinstance(wanted, bool):
            if not 0 <= wanted < len(names):
                raise DqmcError(f"it has no column number {wanted}. They run from 0 to {len(names) - 1}")
            kept.append(wanted)
            continue
        stems = [re.sub(r"(\[.*\]|(\.\d+)+|\*)$", "", name) for name in names]
        if not any(names):
            raise DqmcError(f"its columns have no names, so none is {wanted!r}. Give their numbers, from 0")
        check_choice("column", wanted, dict.fromkeys(names if wanted in names else stems))
        kept += [i for i, name in enumerate(names if wanted in names else stems) if name == wanted]
    return list(dict.fromkeys(kept))
