"""What a record amounts to, as the command line and the page both say it."""

from adpdeblur.jobs.results.record import Record

OUTCOMES = ("sharpened", "sharp", "unsure", "skipped", "failed")
SURE = 0.8  # a confidence
_CERTAIN = 0.99


def outcome_of(record: Record) -> str:
    if record["status"] != "ok":
        return "failed" if record["status"] == "error" else "skipped" if record["output"] else "sharp"
    is_judged = record["expected_gain"] is not None
    if is_judged and (record["confidence"] < SURE or record["expected_gain"] <= 0):
        return "sharp" if record["verdict"] == "sharp" else "unsure"
    return "sharpened"


def prospect(record: Record) -> str | None:
    if record["expected_gain"] is None:
        return None
    if not record["confidence"]:
        return ("it is sharp already, and" if record["verdict"] == "sharp" else "the picture") + " comes back as it was"
    chance = "almost certainly" if record["confidence"] > _CERTAIN else f"{record['confidence']:.0%} likely to be"
    return f"{chance} better than the input; the expected gain is {record['expected_gain']:.1f} dB"
