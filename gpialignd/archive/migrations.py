"""Step n takes the archive from format n to n + 1. A released step never changes its effect."""

import json
import sqlite3
from collections.abc import Callable
from typing import Any

from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.alignment.validity.dependencies import Configurations, Scope
from gpialignd.archive.tables import UNFINISHED, to_json

Json = dict[str, Any]
"""These steps handle stored JSON, not records, since records will change and old formats not."""

_FORMAT_1 = """
    CREATE TABLE runs (
        number INTEGER PRIMARY KEY AUTOINCREMENT, run_id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL, configuration TEXT NOT NULL, record TEXT NOT NULL);
    CREATE TABLE steps (
        run_id TEXT NOT NULL, step INTEGER NOT NULL, record TEXT NOT NULL,
        PRIMARY KEY (run_id, step));
    CREATE TABLE set_points (
        number INTEGER PRIMARY KEY AUTOINCREMENT, run_id TEXT NOT NULL, mode TEXT NOT NULL,
        corrector TEXT NOT NULL, withdrawn INTEGER NOT NULL DEFAULT 0, record TEXT NOT NULL);
    CREATE INDEX set_points_by_mode ON set_points (mode, corrector);
    CREATE TABLE requests (
        number INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL UNIQUE, record TEXT NOT NULL);
    CREATE TABLE documents (
        shelf TEXT NOT NULL, key TEXT NOT NULL, record TEXT NOT NULL, PRIMARY KEY (shelf, key))
"""


def _create_format_1(database: sqlite3.Connection) -> None:
    for statement in _FORMAT_1.split(";"):
        database.execute(statement)


def _give_evidence(database: sqlite3.Connection) -> None:
    """Format 2. Each run's configuration becomes the evidence of what the run stored."""
    database.execute("ALTER TABLE set_points ADD COLUMN sequence TEXT NOT NULL DEFAULT ''")
    database.execute(f"CREATE INDEX unfinished_runs ON runs (number) WHERE {UNFINISHED}")
    old = _Format1(database)
    old.migrate_set_points()
    database.execute("CREATE UNIQUE INDEX set_points_by_run ON set_points (run_id, sequence)")
    old.migrate_responses()
    old.migrate_drift_models()
    old.migrate_results()


class _Format1:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._dumps = self._documents("configurations")
        self._points: dict[tuple[str, str], list[Json]] = {}
        self._agreed: dict[tuple[Scope, str, str, str], str | None] = {}

    def migrate_set_points(self) -> None:
        query = "SELECT number, withdrawn, record FROM set_points ORDER BY number"
        for number, withdrawn, text in self._database.execute(query).fetchall():
            point = json.loads(text)
            evidence = self._evidence(point["run_id"], point["sequence"], point)
            point |= {"withdrawn": bool(withdrawn), "evidence": evidence}
            self._points.setdefault((point["mode"], point["corrector"]), []).append(point)
            self._database.execute(
                "UPDATE set_points SET sequence = ?, record = ? WHERE number = ?",
                (point["sequence"], to_json(point), number),
            )

    def migrate_responses(self) -> None:
        """One whose configuration is in doubt is measured again by the next run that needs it."""
        for key, rows in self._documents("responses").items():
            measurement, rest = key.split("/", 1)
            candidates = {
                self._unanimous(Scope.RESPONSE, sequence, mode, measurement)
                for dump in self._dumps.values()
                for sequence, settings in dump["alignment"]["sequences"].items()
                for mode in dump["alignment"]["modes"]
                if measurement in (sequence, settings["hold"])
                and rest.startswith(f"{settings['corrector']}/{_band(measurement, mode)}/")
            }
            configuration = None if None in candidates else next(iter(candidates), None)
            self._put(
                "responses", key, {"rows": rows, "evidence": {"configuration": configuration}}
            )

    def migrate_drift_models(self) -> None:
        for key, fit in self._documents("drift_models").items():
            points = self._points.get((fit["mode"], fit["corrector"]), [])
            fitted = [point["evidence"] for point in points if point["time"] <= fit["fitted_at"]]
            configuration = fitted[-1]["configuration"] if fitted else None
            changes = dict.fromkeys(fit["model"]["coefficients"], 0)
            evidence = {"configuration": configuration, "response_changes": changes}
            self._put("drift_models", key, fit | {"evidence": evidence})

    def migrate_results(self) -> None:
        latest = {
            name: self._latest(it) for name, it in self._documents("latest_alignments").items()
        }
        parked = bool(self._documents("about").get("parked"))
        self._database.execute(
            "DELETE FROM documents WHERE shelf = 'latest_alignments' "
            "OR (shelf = 'about' AND key = 'parked')"
        )
        bench = {"version": 1, "is_exact": True, "park_requested": parked}
        self._put("bench", "copy", bench | {"knowledge": {"latest": latest}})

    def _latest(self, result: Json) -> Json:
        run_id, time = result["run_id"], result["measured_at"]
        if result["state"] == "failed":
            error = result["error"] | {"advice": "Run it again."}
            return {"failure": {"run_id": run_id, "time": time, "error": error}}
        observation = {key: result[key] for key in ("run_id", "mode", "offset", "sigma")}
        return {
            "observation": observation
            | {
                "sequence": result["name"],
                "axes": {axis: at for axis, at in result["axes"].items() if at is not None},
                "conditions": {
                    key: result.get(key) for key in ("temperature_c", "zenith_angle_deg")
                },
                "time": {"utc": time},
                "knocks": 0,
                "evidence": self._evidence(run_id, result["name"], result),
            }
        }

    def _evidence(self, run_id: str, sequence: str, stored: Json) -> Json:
        query = "SELECT configuration FROM runs WHERE run_id = ?"
        (digest,) = self._database.execute(query, [run_id]).fetchone() or (None,)
        if digest not in self._dumps:  # The run has been pruned.
            digest = self._unanimous(Scope.POSITION, sequence, stored["mode"], sequence)
        setup = self._dumps[digest]["alignment"]["modes"][stored["mode"]]["setup"] if digest else {}
        return {
            "configuration": digest,
            "mishaps": dict.fromkeys(stored["axes"], 0),
            "masks": setup,
        }

    def _unanimous(self, scope: Scope, sequence: str, mode: str, measurement: str) -> str | None:
        """Any configuration that has this sequence and mode, if all that do agree on them."""
        question = (scope, sequence, mode, measurement)
        if question not in self._agreed:
            digests = [
                digest
                for digest, dump in self._dumps.items()
                if mode in dump["alignment"]["modes"]
                and (settings := dump["alignment"]["sequences"].get(sequence))
                and measurement in (sequence, settings["hold"])
            ]
            agree = digests and not any(
                Configurations(digests[0], self._dumps).changed_key(digest, *question)
                for digest in digests
            )
            self._agreed[question] = digests[0] if agree else None
        return self._agreed[question]

    def _documents(self, shelf: str) -> Json:
        rows = self._database.execute("SELECT key, record FROM documents WHERE shelf = ?", [shelf])
        return {key: json.loads(record) for key, record in rows}

    def _put(self, shelf: str, key: str, record: Json) -> None:
        self._database.execute(
            "REPLACE INTO documents VALUES (?, ?, ?)", (shelf, key, to_json(record))
        )


def _band(measurement: str, mode: str) -> str:
    return mode if RECIPES[measurement].traits.scales_with_band else "any mode"


MIGRATIONS: tuple[Callable[[sqlite3.Connection], None], ...] = (_create_format_1, _give_evidence)
