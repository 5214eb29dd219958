"""Random histories of policies and claims, as a company's systems would extract them."""

from datetime import date, timedelta

import pandas as pd

AS_OF = date(2024, 8, 14)
COLUMNS = {
    "transaction_type": "type",
    "sequence": "seq",
    "written_premium": "premium",
    "report_date": "reported",
    "paid": "paid",
    "expenses": "expense",
    "recoveries": "recovery",
    "case_reserve": "reserve",
    "claim_status": "status",
    "transaction_date": "day",
    "transaction_sequence": "seq",
    "occurrence_id": "accident",
}


def between(rng, start, end):
    """A day from start up to end, and often the first."""
    return start + timedelta(rng.choice([0, *rng.choices(range(max((end - start).days, 1)), k=5)]))


def policy_history(rng):
    """Transactions in the order booked: what each does, and the row that shows it."""
    found, start = [], AS_OF - timedelta(rng.randrange(-20, 800))

    def book(code, does, day, premium, row=None):
        shown = row or (day, end)
        found.append(
            {"type": code, "does": does, "from": day, "term_end": end, "premium": premium}
            | {"area": rng.choice("ab"), "start_date": shown[0], "end_date": shown[1]}
        )

    def cancel(day):
        rows = [(day, end), (day, day), (day, None), (start, day) if day > start else None]
        if day == start and rng.random() < 0.5:
            rows = [(between(rng, start + timedelta(1), end), end)]
            return book("Flat Cancel", "cancel", day, -rng.choice([600.0, 550.0]), rows[0])
        returned = -round(rng.choice([1, 0.9]) * 1.6 * (end - day).days, 2)
        return book(rng.choice(["Cancellation", "X"]), "cancel", day, returned, rng.choice(rows))

    for code in ["NB", "Renewal", "Renewal"][: rng.randint(1, 3)]:
        end = start + timedelta(rng.choice([181, 365, 366]))
        book(code, "cover", start, 600.0)
        day = start
        for _ in range(rng.randrange(3)):
            day = between(rng, day, end)
            book("Endorsement", "change", day, rng.choice([0.0, 55.5, -20.0]))
        if rng.random() < 0.15:
            book("Audit", "nothing", between(rng, start, end), 33.0)
        if rng.random() < 0.5:
            cancel(cancelled := between(rng, start, end))  # often back-dated, to before a change
            if cancelled >= day and rng.random() < 0.6:
                book("Reinstatement", "cover", between(rng, cancelled, end), 100.0)
                if rng.random() < 0.3:
                    cancel(between(rng, start, end))
        start = end + timedelta(rng.choice([0, 0, 0, 40]))
    return found


def claim_ledger(rng, day):
    """Payments, reserves, closings and reopenings, of which some share a day."""
    lines, day = [], day + timedelta(rng.choice([0, 3, 60]))
    for number in range(rng.randint(1, 5)):
        status = rng.choice(["Open", "Closed", "Re-Opened"]) if number else "Open"
        reserve = rng.choice([0.0, 0.0, 40.0] if status == "Closed" else [None, 500.0, 1200.5])
        amounts = {"paid": rng.choice([0.0, 100.1, 730.0]), "expense": rng.choice([0.0, 0.0, 25.0])}
        recovery = amounts["paid"] / 2 * (rng.random() < 0.2)
        lines.append(
            amounts | {"recovery": recovery, "day": day, "reserve": reserve, "status": status}
        )
        day += timedelta(rng.choice([0, 10, 200]))
    return lines


def extracts(policies, claims):
    """`policies` are histories by id. `claims` have their policy, accident, date and ledger."""
    shown = ["type", "start_date", "end_date", "area", "premium"]
    rows = [
        {"policy_id": name, "seq": number} | {key: own[key] for key in shown}
        for name, history in policies.items()
        for number, own in enumerate(history)
    ]
    listed = [
        {"claim_id": name, "reported": own["ledger"][0]["day"], "kind": own["kind"]}
        | {key: own[key] for key in ("policy_id", "accident", "claim_date")}
        for name, own in claims.items()
    ]
    ledger = [
        {"claim_id": name, "seq": number} | line
        for name, own in claims.items()
        for number, line in enumerate(own["ledger"])
    ]
    return [pd.DataFrame(own).sample(frac=1, random_state=0) for own in (rows, listed, ledger)]


def add_accident(rng, claims, policy_id, day):
    accident = f"A{rng.random()}"
    for claimant in range(rng.choice([1, 1, 2])):
        claims[f"{accident}-{claimant}"] = {
            "policy_id": policy_id,
            "accident": accident,
            "claim_date": day,
            "kind": rng.choice(["damage", "injury"]),
            "ledger": claim_ledger(rng, day),
        }
