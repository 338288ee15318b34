"""Keeps a front page, from Debezium's change log of a table of stories.

A story has an id, a title, a site, tags, points, a time of publishing, and perhaps pinned and
hidden. The page covers many tags with stories that are popular and fresh.

    python pipelines/front_page.py --changes changes.jsonl --output out --store sqlite:///page.db
    beam-csm show sqlite:///page.db

To follow the table live, read with `io.ReadKafkaEvents`, as docs/changes.md shows.
"""

import argparse

import apache_beam as beam

from beam_csm import SelectConsistently, io, oracles

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for flag in ("--changes", "--output", "--store"):
        parser.add_argument(flag, required=flag != "--store")
    args = parser.parse_args()
    with beam.Pipeline("FnApiRunner") as pipeline:
        stories = pipeline | io.ReadEvents(args.changes) | io.ReadChanges("debezium")
        page = stories | SelectConsistently(
            k=10,
            oracle=oracles.Coverage("tags"),
            keep=["title", "site"],
            max_changes=1,
            relevance="points",
            half_life="6h",
            max_age="1d",
            age_from="published",
            caps={"site": 2},
            delete_when="hidden",
            pin_when="pinned",
        )
        page | io.WriteSelection(args.output)
        if args.store:
            page.shelves | io.WriteShelves(args.store)
