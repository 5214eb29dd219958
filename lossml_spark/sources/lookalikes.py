"""What a column's name suggests that it holds."""

import re
from collections.abc import Iterable

DERIVED_BY_INIT = "lossml_"  # how the name of such a column starts
_SHORT_FOR = {
    "policy": "policy|polcy|plcy|pol|contract",
    "claim": "claims?|clms?|cl",
    "number": "number|nbr|num|no|nr|id|ref|reference|key",
    "date": "date|dte|dt",
    "start": "start|inception|incept|effective|effect|eff|begin|commencement|from",
    "end": "end|expiration|expiry|expire|expir|exp|to|thru|until",
    "change": "transaction|trans|tran|txn|trx|endorsement|endt|change|edit",
    "cancel": "cancellation|cancelation|cancelled|canceled|cancel|canc|cncl|cxl|termination|lapse",
    "premium": "premium|prem|prm",
    "amount": "amount|amt",
    "loss": "losses|loss|indemnity|indem",
    "reserve": "reserves?|resv|rsv|res",
    "code": "code|cd|type|typ|desc|description",
    "expense": "alae|dcc|dcce|expenses?|legal|legalfees",
}
# In lower case, with letters and digits alone; the likeliest first. A pattern that starts with ^
# is too vague to be matched after a prefix.
_PATTERNS = {
    "policy_id": "{policy}{number} id{policy} ^{policy} ^id",
    "start_date": "({policy}|cover|coverage|term|period){start}{date}? {start}{date} "
    "{date}{start} ^(valid)?{start}",
    "end_date": "({policy}|cover|coverage|term|period){end}{date}? {end}{date} "
    "{date}{end} ^(valid)?{end}",
    "change_date": "{change}(effective|eff){date}? {change}{date}",
    "cancel_date": "{cancel}(effective|eff)?{date} {date}(of)?{cancel} ^{cancel}(on)?",
    "transaction_type": "{change}{code}+ ^{change} (action|activity|movement|job){code}",
    "sequence": "{change}?(sequence|seq){number}? {change}{number} version{number}?",
    "written_premium": "(gross|net|direct|total)?(written|wrtn|wrt|writ){premium}{amount}? "
    "{premium}(written|change) [gnd]?wp{amount}? ({change}|term){premium}({amount}|rpt)?",
    "annual_premium": "(annual|annualised|annualized|fullterm){premium}{amount}?",
    "premium": "earned{premium}{amount}? .*premium.* {premium}{amount}?",
    "unit": "(vehicle|veh|car|auto|unit|item|location|loc|building|bldg|risk|section){number} "
    "(vehicle|veh|unit|item|location|risk)seq ^(unit|item)",
    "coverage": "(coverage|cover|cov|cvg|peril){code}? vin ^(section|registration|vehicle|line)",
    "claim_id": "{claim}{number} id{claim} ^claim",
    "claimant": "(claimant|clmt|feature|subclaim){number}?",
    "occurrence_id": "(occurrence|occ|accident|incident|event){number}",
    "claim_date": "(loss|accident|acc|occurrence|occ|incident|event){date} "
    "{date}(of)?(loss|accident|occurrence) dol {claim}{date} ^{date}",
    "report_date": "(report|reported|rpt|rptd|notification|notified|notice|fnol){date} "
    "{date}(of)?(report|reported|notified)",
    "close_date": "(close|closed|closing|cls|settlement|settled|settle){date} "
    "{date}(closed|settled)",
    "transaction_date": "{change}{date} (payment|pmt|paid|pay|movement|posting|posted|check|"
    "accounting|booking|booked|process){date} {date}paid",
    "valuation_date": "(valuation|evaluation|eval|snapshot|asof|asat){date}?",
    "claim_status": "{claim}(status|stat|sts){code}? ^(status|stat|sts){code}? (?<!marital)status",
    "claim_amount": "^{claim}(amount|amt|cost|size).? ^(total)?({amount}|{loss}){amount}? "
    "^(total)?claim",
    "paid": "(total|tot|gross)?(paid|pd){loss}?({amount}|todate|total)? {loss}(paid|pd){amount}? "
    "{amount}paid ^(payments?|pmt){amount}?",
    "case_reserve": "(case|os|outstanding|total)?{loss}?{reserve}({amount}|balance|bal)? "
    "(outstanding|os){loss}?{amount}? case(os|estimate)",
    "reserve_change": "(case)?{reserve}(change|chg|movement|delta){amount}? "
    "changein(case)?{reserve}",
    "incurred": "(total|tot|gross|net|case)?(incurred|incur|inc){loss}?{amount}? "
    "{loss}incurred{amount}?",
    "recoveries": "(recovery|recoveries|recovered|recov|salvage|salv|subrogation|subro|subr)+"
    "(received|{amount})?",
    "expenses": "(paid|pd)?{expense}(paid|pd)?{amount}?",
    "expense_reserve": "(case)?{expense}{reserve}{amount}? {reserve}{expense}",
    "limit": "({policy}|occurrence|occ|cover|coverage)?(limit|lmt){amount}?",
    "policy_status": "({policy}|term)?(status|stat|sts){code}?",
    "claim_count": "{claim}(count|cnt|nb) ^claims n(um|b|o)?(of)?claims",
    "exposure": "(earned)?exposures? ^expo ^(policy|car|earned)?years",
}
ROLES = tuple(_PATTERNS)
# After one of these, a name means something else: prior_policy_number is not the policy's key.
_OTHER_MEANING = re.compile(
    "prior|prev|previous|orig|original|first|last|next|old|parent|birth|licen[cs]e|driver|"
    f"marital|ibnr|ceded|ri|{_SHORT_FOR['cancel']}"
)
_AMOUNTS = {"paid", "case_reserve", "incurred"}
_OTHER_AMOUNT = re.compile(f"{_SHORT_FOR['expense']}|{_SHORT_FOR['premium']}|salv.*|subr.*|recov.*")
_PART_WORDS = {
    "paid": "paid|payments?",
    "case_reserve": "{reserve}|os|outstanding",
    "incurred": "incurred|incur",
    "written_premium": "{premium}",
}
_NO_PART = re.compile(
    f"{_SHORT_FOR['date']}|{_SHORT_FOR['code']}|[ymq]td|year|month|on|by|count|number|days|flag|"
    "net|change|chg|movement|delta|initial|annual.*|earned|unearned|rate|ratio|tax"
)


def words(name: str) -> list[str]:
    """
    >>> words("PolicyID"), words("LOSS_DT2")
    (['policy', 'id'], ['loss', 'dt', '2'])
    """
    return [word.lower() for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name)]


def lookalikes(names: Iterable[str], role: str) -> list[str]:
    """The names that suggest a role, the likeliest first.

    >>> lookalikes(["PRIOR_POL_NO", "SRC_POLICY_NBR", "id"], "policy_id")
    ['SRC_POLICY_NBR', 'id']
    """
    forms = {word: f"(?:{spellings})" for word, spellings in _SHORT_FOR.items()}
    ranks: dict[str, tuple[int, int]] = {}
    for name in names:
        parts = words(name)
        for place, pattern in enumerate(_PATTERNS[role].split()):
            for skipped in range(1 if pattern.startswith("^") else len(parts)):
                prefix, rest = parts[:skipped], "".join(parts[skipped:])
                if _changes_meaning(prefix, role):
                    break
                if re.fullmatch(pattern.format(**forms), rest):
                    ranks.setdefault(name, (place, skipped))
    return sorted(ranks, key=ranks.__getitem__)


def lookalike(names: Iterable[str], role: str) -> str | None:
    return next(iter(lookalikes(names, role)), None)


def parts_of(names: Iterable[str], role: str) -> list[str]:
    """The columns that an amount is spread over: one for the whole, or else each coverage's.

    >>> parts_of(["Paid AD", "TPI_PAID", "Paid Date"], "paid")
    ['Paid AD', 'TPI_PAID']
    >>> parts_of(["BI_PAID", "paid"], "paid")
    ['paid']
    """
    forms = {word: f"(?:{spellings})" for word, spellings in _SHORT_FOR.items()}
    names, whole = list(names), "|".join(_PATTERNS[role].split()).format(**forms)
    for name in lookalikes(names, role):
        if re.fullmatch(whole, "".join(words(name))):
            return [name]
    found = []
    for name in names:
        own = words(name)
        others = [word for word in own if not re.fullmatch(_PART_WORDS[role].format(**forms), word)]
        is_other = _changes_meaning(others, "paid") or any(map(_NO_PART.fullmatch, others))
        if len(others) < len(own) and not is_other:
            found.append(name)
    totals = [name for name in found if {"total", "tot"} & set(words(name))]
    return totals if len(totals) == 1 else found


def _changes_meaning(prefix: list[str], role: str) -> bool:
    if role in _AMOUNTS and any(map(_OTHER_AMOUNT.fullmatch, prefix)):
        return True
    return any(map(_OTHER_MEANING.fullmatch, prefix))
