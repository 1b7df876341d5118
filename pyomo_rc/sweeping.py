"""Run many cases, in parallel, into one table."""

import contextlib
import functools
import itertools
import math
import os
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import workers as pool
from pyomo_rc.dynamics.results import Run
from pyomo_rc.errors import ModelError, collected_warnings, keep_partial, whole_number
from pyomo_rc.finished_rows import Checkpoint
from pyomo_rc.progress import with_progress
from pyomo_rc.steady.css import CSS, as_row
from pyomo_rc.storage import FilePath

MOST_CASES = 1_000_000


def sweep(
    function: Callable[..., Any],
    cases: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | pd.DataFrame,
    *,
    build: Callable[[], Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> pd.DataFrame:
    """Call `function(**case)` for each case, and return a row for each, in order.

    A row holds the case, the result, and the columns `error` and `warnings`, which are missing
    values if there was none. A failed case does not stop the others. A result that differs
    from the case's value of the same name goes in the column `<name>_result`.

    Args:
        function: Returns a CSS, a run (its last cycle counts), a dict, a Series or a number.
        cases: A dict of lists for every combination, a list of dicts, or a table.
        build: Builds a process, once in each worker. It becomes the function's first argument.
            A process itself cannot be sent to a worker.
        workers: The number of local processes; by default one per core. 1 runs in this process.
        client: A `dask.distributed.Client`, to run on its cluster instead.
        progress: Force the progress bar on or off.
        checkpoint: A file that gets each finished row. With the same file, a sweep runs only the
            cases that are not in it, or that failed. Delete it when the function changes.

    If the sweep is interrupted, the exception's `partial` holds the finished rows.
    """
    if not callable(function) or not (build is None or callable(build)):
        raise ModelError("sweep takes functions, such as build=smb.build, and no process.")
    if client is not None and not hasattr(client, "scheduler_info"):
        raise ModelError("client must be a dask.distributed.Client.")
    listed = _listed(cases)
    count = pool.cores() if workers is None else whole_number(workers, "workers")
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    rows = {
        k: row for k, case in enumerate(listed) if saved and (row := saved.row(case)) is not None
    }
    left = [k for k in range(len(listed)) if k not in rows]
    task = functools.partial(_run_case, function, build, uuid.uuid4().hex, os.getpid())
    finished = _finished(task, [listed[k] for k in left], min(count, len(listed)), client)

    def result() -> pd.DataFrame:
        table = pd.DataFrame([_joined(listed[k], rows[k]) for k in sorted(rows)], sorted(rows))
        first, last = list(dict.fromkeys(itertools.chain(*listed))), ["error", "warnings"]
        middle = [name for name in table if name not in first + last]
        return table.reindex(columns=first + middle + last).rename_axis("case")

    try:
        with contextlib.closing(finished):
            for number, row in with_progress(finished, len(left), "Sweep", progress):
                row = rows[left[number]] = (
                    {"error": pool.DIED} if isinstance(row, pool.Died) else row
                )
                if saved and "error" not in row:
                    saved.add(listed[left[number]], row)
    except (Exception, KeyboardInterrupt) as error:
        keep_partial(error, result(), f"{len(rows)} finished cases")
        raise
    finally:
        pool.forget_built()
    return result()


def _joined(case: dict[str, Any], row: dict[str, Any]) -> dict[str, Any]:
    differing = [k for k in case if k in row and not np.array_equal(case[k], row[k])]
    return row | case | {f"{name}_result": row[name] for name in differing}


def _listed(cases: Any) -> list[dict[str, Any]]:
    if isinstance(cases, pd.DataFrame):
        cases = cases.to_dict("records")
    elif isinstance(cases, Mapping):
        for name, values in cases.items():
            if isinstance(values, str) or not hasattr(values, "__len__"):
                raise ModelError(f"cases[{name!r}] must be a list of values, not {values!r}.")
        whole_number(math.prod(map(len, cases.values())), "The number of cases", most=MOST_CASES)
        cases = [dict(zip(cases, row, strict=True)) for row in itertools.product(*cases.values())]
    listed = list(cases)
    if not listed or not all(isinstance(case, Mapping) for case in listed):
        raise ModelError("cases must be a dict of lists, a list of dicts or a table, not empty.")
    return [dict(case) for case in listed]


def _finished(
    task: Any, cases: list[dict[str, Any]], workers: int, client: Any
) -> Generator[tuple[int, Any], None, None]:
    if client is None and workers == 1:
        yield from enumerate(map(task, cases))
        return
    if cause := pool.check_sendable(task, cases):
        raise ModelError(
            f"The function or a case cannot be sent to a worker ({cause}) Build the process "
            "inside the function, pass build=, or set workers=1."
        )
    yield from (
        pool.in_workers(task, cases, workers)
        if client is None
        else pool.on_cluster(task, cases, client)
    )


@contextlib.contextmanager
def _noting_warnings(caller: int) -> Iterator[list[str]]:
    """Python's filters serve all threads, so others' warnings are noted only where none runs."""
    alone = threading.current_thread() is threading.main_thread()
    alone &= os.getpid() != caller or threading.active_count() == 1
    with collected_warnings() as messages, contextlib.ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True)) if alone else []
        if alone:
            warnings.simplefilter("always", UserWarning)
        yield messages
        messages += dict.fromkeys(str(item.message) for item in caught)


def _run_case(
    function: Any, build: Any, key: str, caller: int, case: dict[str, Any]
) -> dict[str, Any]:
    with _noting_warnings(caller) as messages:
        try:
            built = [] if build is None else [pool.built_once(key, build)]
            row = _as_row(function(*built, **case))
        except Exception as error:
            row = {"error": f"{type(error).__name__}: {error}"}
    return row | ({"warnings": " ".join(messages)} if messages else {})


def _as_row(result: Any) -> dict[str, Any]:
    if isinstance(result, CSS):
        return as_row(result)
    if isinstance(result, Run):
        return {**result.outputs.iloc[-1], **result.inputs.iloc[-1]}
    return dict(result.items()) if isinstance(result, Mapping | pd.Series) else {"result": result}
