"""Exposure records by walking through each policy one day at a time."""

from collections import Counter
from datetime import timedelta

DAY = timedelta(days=1)


def label(day, period):
    return {
        "year": f"{day.year}",
        "quarter": f"{day.year}-Q{(day.month + 2) // 3}",
        "month": f"{day.year}-{day.month:02d}",
    }[period]


def cover_on(day, rows):
    """The row that governs a day: of those that have started, the latest. Ends are exclusive."""
    started = [row for row in rows if row["start"] <= day and row["start"] < row["end"]]
    latest = max(started, key=lambda row: row["start"], default=None)
    return latest if latest and day < latest["end"] else None


def records(rows, claims, as_of, period):
    """(start, end, period, feature, prior claims, claim id, status, amount) for one policy."""
    found, prior, current = [], 0, None
    day = min(row["start"] for row in rows)
    while day <= as_of:
        row = cover_on(day, rows)
        state = row and (label(day, period), row["feature"])
        if current and current[1] != state:
            found.append((current[0], day, *current[1], prior, None, "none", None))
            current = None
        if row:
            current = current or (day, state)
            before = prior
            for claim in sorted((c for c in claims if c["date"] == day), key=lambda c: c["id"]):
                settled = claim["closed"] is not None and claim["closed"] <= as_of
                if settled and claim["amount"] == 0:
                    continue
                outcome = ("settled", claim["amount"]) if settled else ("open", None)
                start = current[0] if current else day + DAY
                found.append((start, day + DAY, *state, before, claim["id"], *outcome))
                prior, current = prior + 1, None
        day += DAY
    if current:
        found.append((current[0], day, *current[1], prior, None, "none", None))
    return found


def days_between(start, end):
    return [start + n * DAY for n in range((end - start).days)]


def booked(transactions, first, as_of):
    """Each day's area and earned premium, from one policy's transactions in the order booked."""
    area, earned = {}, Counter()
    for own in transactions:
        days = days_between(own["from"], own["term_end"])
        for day in days:
            earned[day] += own["premium"] / len(days)
            if own["does"] == "cancel":
                area.pop(day, None)
            elif own["does"] == "cover" or (own["does"] == "change" and day in area):
                area[day] = own["area"]
    cover = {day: own for day, own in area.items() if first <= day <= as_of}
    premium, last = Counter(), None
    for day in days_between(first, as_of + DAY):
        last = day if day in cover else last
        if last:
            premium[last] += earned[day]
    if last and last < as_of:  # with no cover left, nothing that has been written is unearned
        written = sum(own["premium"] for own in transactions if own["from"] <= as_of)
        premium[last] += written - sum(amount for day, amount in earned.items() if day <= as_of)
    return cover, premium


def valued(ledger, as_of):
    """One claim's paid, case reserve and whether it is open; None if nothing was known of it."""
    paid, reserve, is_open = 0.0, 0.0, None
    for line in ledger:
        if line["day"] <= as_of:
            paid += line["paid"] + line["expense"] - line["recovery"]
            reserve = reserve if line["reserve"] is None else line["reserve"]
            is_open = line["status"] != "Closed"
    return None if is_open is None else (paid, reserve * is_open, is_open)
