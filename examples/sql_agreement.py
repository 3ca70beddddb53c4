"""SQL queries agree when they return the same rows.

    alft train model.name=HUB_ID data.path=questions.jsonl data.keep_columns=[database] \\
        answers.function=examples.sql_agreement.query \\
        answers.similarity=examples.sql_agreement.same_rows

A row's `database` is the path of an SQLite file. A model writes the queries, so they may only read,
and their time, rows and values are limited. A query that fails counts as no answer.
"""

import re
import sqlite3
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Any

MOST_SECONDS = 1.0
MOST_ROWS = 1000
MOST_BYTES = 10_000
"""Of one value."""
_READING = (
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
)


def query(text: str, row: Mapping[str, Any]) -> str | None:
    """The last block of code, or else the whole text, if it runs and returns a row.

    Queries that return nothing would all agree, and a model would learn to write those.
    """
    sql = [text, *re.findall(r"```(?:sql)?(.*?)```", text, re.DOTALL | re.IGNORECASE)][-1].strip()
    return sql if result(row["database"], sql) else None


def same_rows(answers: list[str], row: Mapping[str, Any]) -> list[list[bool]]:
    results = [result(row["database"], sql) for sql in answers]
    return [[own is not None and own == other for other in results] for own in results]


@lru_cache(256)
def result(database: str, sql: str) -> Counter[tuple[Any, ...]] | None:
    """The rows in any order. None if the query fails, does more than read, or passes a limit."""
    address, end = f"{Path(database).resolve().as_uri()}?mode=ro", time.monotonic() + MOST_SECONDS
    with closing(sqlite3.connect(address, uri=True)) as connection:
        connection.execute("SELECT 1 FROM sqlite_master")  # A bad file is not the query's fault.
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MOST_BYTES)
        connection.setlimit(sqlite3.SQLITE_LIMIT_COLUMN, 100)
        connection.set_authorizer(
            lambda action, *_: sqlite3.SQLITE_OK if action in _READING else sqlite3.SQLITE_DENY
        )
        connection.set_progress_handler(lambda: time.monotonic() > end, 1000)
        try:
            rows = connection.execute(sql).fetchmany(MOST_ROWS + 1)
        except (sqlite3.Error, ValueError):
            return None
    return Counter(rows) if len(rows) <= MOST_ROWS else None
