"""Parameter studies: call a function for many cases, in parallel, and tabulate the results.

`workers` runs the cases in other processes, and `finished_rows` keeps the checkpoint.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import threading
import uuid
import warnings
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_rc.dynamics.results import Run
from pyomo_rc.errors import ModelError, attach_partial, collected_warnings, whole_number
from pyomo_rc.finished_rows import SweepCheckpoint
from pyomo_rc.progress import with_progress
from pyomo_rc.steady.css import CSS, as_row
from pyomo_rc.storage import FilePath
from pyomo_rc.workers import (
    WorkerCrash,
    built_once,
    clear_build_cache,
    cores,
    in_workers,
    on_cluster,
    pickling_failure,
)

if TYPE_CHECKING:
    from distributed import Client

_MAX_CASES = 1_000_000
"""More combinations than this are taken for a mistake, before their list fills the memory."""

Case = dict[str, object]
"""The keyword arguments of one call."""
Row = dict[str, object]
"""The results of one call, by column."""


def sweep(
    function: Callable[..., object],
    cases: Mapping[str, Collection[object]] | Sequence[Mapping[str, object]] | pd.DataFrame,
    *,
    build: Callable[[], object] | None = None,
    workers: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> pd.DataFrame:
    """Call `function(**case)` for each case, and return a table with a row for each.

    A case that fails does not stop the others. If the sweep itself is interrupted, the exception's
    `partial` holds the table of the finished cases.

    Args:
        function: Returns a CSS, a run (whose last cycle counts), a dict, a Series or a number.
        cases: A dict of lists, for every combination of their values; a list of dicts; or a table
            with a row for each case.
        build: Builds a process, once in each worker, since a process itself cannot be sent there.
            The process becomes the first argument of `function`. By default there is none.
        workers: The number of local processes. The default is one per core, and 1 runs the cases
            in the calling process.
        client: A `dask.distributed.Client`, to run on its cluster instead of local processes.
        progress: Forces the progress bar on or off. By default it shows in interactive use.
        checkpoint: A file that gets each finished row. With the same file, a later sweep runs only
            the cases that are not in it, or that failed. Delete it when the function changes.

    Returns:
        The rows in the order of the cases. The columns are the case's values, its results, `error`
        and `warnings`; the last two hold missing values where there was none. A plain number goes
        in the column `result`. A result that has the name of one of the case's values, and differs
        from it, goes in the column `<name>_result`.

    Raises:
        ModelError: If an argument is invalid, there are no cases or over a million combinations,
            or the function or a case cannot be sent to a worker.
        DataError: If the checkpoint cannot be opened, is damaged, or cannot hold a case's values.

    Warns:
        ResultWarning: If the checkpoint cannot hold a result.

    Examples:
        >>> import pyomo_rc as rc
        >>> def reactor(k, tau):
        ...     return {"conversion": k * tau / (1 + k * tau)}
        >>> table = rc.sweep(reactor, {"k": [1, 3], "tau": [1, 3]}, workers=1)
        >>> table["conversion"].tolist()
        [0.5, 0.75, 0.75, 0.9]
    """
    if not callable(function) or not (build is None or callable(build)):
        raise ModelError("sweep takes functions, such as build=smb.build, and no process.")
    if client is not None and not hasattr(client, "scheduler_info"):
        raise ModelError("client must be a dask.distributed.Client.")
    all_cases = _expand_cases(cases)
    worker_count = cores() if workers is None else whole_number(workers, "workers")

    saved = None if checkpoint is None else SweepCheckpoint(checkpoint)
    rows: dict[int, Row] = {}
    for index, case in enumerate(all_cases):
        if saved is not None and (saved_row := saved.row(case)) is not None:
            rows[index] = saved_row
    pending = [index for index in range(len(all_cases)) if index not in rows]

    task = functools.partial(_run_case, function, build, uuid.uuid4().hex, os.getpid())
    outcomes = _run_cases(
        task, [all_cases[index] for index in pending], min(worker_count, len(all_cases)), client
    )
    try:
        with contextlib.closing(outcomes):  # stops the workers at once after an error
            for position, outcome in with_progress(outcomes, len(pending), "Sweep", progress):
                index = pending[position]
                rows[index] = (
                    {"error": outcome.MESSAGE} if isinstance(outcome, WorkerCrash) else outcome
                )
                if saved is not None and "error" not in rows[index]:
                    saved.add(all_cases[index], rows[index])
    except (Exception, KeyboardInterrupt) as error:
        attach_partial(error, _table(all_cases, rows), f"{len(rows)} finished cases")
        raise
    finally:
        clear_build_cache()
    return _table(all_cases, rows)


def _expand_cases(cases: Mapping[str, Collection[object]] | Collection[object]) -> list[Case]:
    """Turn any accepted form of `cases` into a list of dicts."""
    if isinstance(cases, pd.DataFrame):
        cases = cases.to_dict("records")
    elif isinstance(cases, Mapping):
        for name, values in cases.items():
            if isinstance(values, str) or not hasattr(values, "__len__"):
                raise ModelError(f"cases[{name!r}] must be a list of values, not {values!r}.")
        whole_number(math.prod(map(len, cases.values())), "The number of cases", most=_MAX_CASES)
        combinations = itertools.product(*cases.values())
        cases = [dict(zip(cases, values, strict=True)) for values in combinations]
    items = list(cases)
    expanded = [dict(item) for item in items if isinstance(item, Mapping)]
    if not items or len(expanded) != len(items):
        raise ModelError("cases must be a dict of lists, a list of dicts or a table, not empty.")
    return expanded


def _table(cases: list[Case], rows: Mapping[int, Row]) -> pd.DataFrame:
    """Tabulate the finished `rows`, which are keyed by the index of their case."""
    indices = sorted(rows)
    table = pd.DataFrame([_with_case(cases[index], rows[index]) for index in indices], indices)
    case_columns = list(dict.fromkeys(itertools.chain(*cases)))
    message_columns = ["error", "warnings"]
    result_columns = [name for name in table if name not in case_columns + message_columns]
    columns = case_columns + result_columns + message_columns
    return table.reindex(columns=columns).rename_axis("case")


def _with_case(case: Case, row: Row) -> Row:
    """Join a case and its results. A result that would be overwritten gets a suffix."""
    renamed = {
        f"{name}_result": row[name]
        for name, value in case.items()
        if name in row and not np.array_equal(value, row[name])  # type: ignore[arg-type]
    }
    return row | case | renamed


def _run_cases(
    task: Callable[[Case], Row], cases: list[Case], workers: int, client: Client | None
) -> Generator[tuple[int, Row | WorkerCrash], None, None]:
    """Yield (position in `cases`, row) as each case finishes, here, in workers or on a cluster."""
    if client is None and workers == 1:
        yield from enumerate(map(task, cases))
    elif cause := pickling_failure(task, cases):
        raise ModelError(
            f"The function or a case cannot be sent to a worker ({cause}) Build the process "
            "inside the function, pass build=, or set workers=1."
        )
    elif client is None:
        yield from in_workers(task, cases, workers)
    else:
        yield from on_cluster(task, cases, client)


def _run_case(
    function: Callable[..., object],
    build: Callable[[], object] | None,
    sweep_id: str,
    caller_pid: int,
    case: Case,
) -> Row:
    """Run one case, in whichever process, and return its results with any error and warnings."""
    with _captured_warnings(caller_pid) as messages:
        try:
            arguments = [] if build is None else [built_once(sweep_id, build)]
            row = _result_as_row(function(*arguments, **case))
        except Exception as error:
            row = {"error": f"{type(error).__name__}: {error}"}
    if messages:
        row["warnings"] = " ".join(messages)
    return row


@contextlib.contextmanager
def _captured_warnings(caller_pid: int) -> Iterator[list[str]]:
    """Collect the messages of a case's warnings, in a list that is complete after the block.

    The library's own are always collected. Others need Python's filters, which all threads share,
    so they are collected only where no other thread of the user's can be running.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    is_worker_process = os.getpid() != caller_pid
    may_change_filters = is_main_thread and (is_worker_process or threading.active_count() == 1)
    with collected_warnings() as messages:
        if not may_change_filters:
            yield messages
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield messages
        messages.extend(dict.fromkeys(str(warning.message) for warning in caught))


def _result_as_row(result: object) -> Row:
    if isinstance(result, CSS):
        return dict(as_row(result))
    if isinstance(result, Run):
        return {**result.outputs.iloc[-1], **result.inputs.iloc[-1]}
    if isinstance(result, Mapping | pd.Series):
        return dict(result.items())
    return {"result": result}
