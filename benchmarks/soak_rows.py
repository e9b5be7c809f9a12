"""Holds each row of the status to the simulator's truth, as far as the daemon could know it."""

import math
from collections import Counter
from typing import Any

from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.client import Client

_PLAIN_JUMP_OF_TOLERANCE = 2.0


class RowJudge:
    def __init__(self, client: Client) -> None:
        self.judged: Counter[str] = Counter()
        self.wrong = 0
        self._client = client
        self._good_before: set[str] = set()
        """The alignments that were shown as aligned when the bench was last knocked."""

    def knock(self, seed: int, percent: float = 2) -> None:
        rows = self._client.request("snapshot")["alignments"]
        self._good_before = {row["name"] for row in rows if row["state"] == "aligned"}
        misalign = {"seed": seed, "percent": percent}
        self._client.request("simulate", {"request": {"misalign": misalign}})

    def judge(self, run: dict[str, Any], can_be_tracked: bool) -> None:
        """A knock that this run had no way to notice excuses the rows that it did not measure.

        ``can_be_tracked`` is false while an axis slips, which no open-loop move can show.
        """
        snapshot = self._client.request("snapshot")
        truth = self._client.request("simulate")["misalignment"]
        could_notice = run["mode"] == snapshot["mode"] and any(
            RECIPES[result["name"]].aligns in self._good_before
            and (result["initial"] or 0) > _PLAIN_JUMP_OF_TOLERANCE * result["tolerance"]
            for result in run["alignments"]
        )
        for row in snapshot["alignments"]:
            shown = "tracked" if row["tracked"] and can_be_tracked else row["state"]
            if not (could_notice or row["run_id"] == run["run_id"]):
                continue
            self.judged.update(aligned=row["state"] == "aligned", tracked=shown == "tracked")
            residual = math.hypot(*truth[row["name"]])
            if shown in ("aligned", "tracked") and residual > row["tolerance"]:
                self.wrong += 1
                print(f"  {row['name']} is shown as {shown} at {residual:.3g} {row['unit']}")
