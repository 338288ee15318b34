"""`select_rows`, which chooses the best rows of a table that is in memory."""

from beam_csm.rows.select import Ranking, select_rows

__all__ = ["Ranking", "select_rows"]
