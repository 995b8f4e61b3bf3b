"""What the name of a visit says of it, besides any number."""

import re

UNIT = re.compile(r"(?<![a-z])(hour|day|wk|week|month|year)(?![a-z])")
# Words that may come before "baseline" in its name.
HARMLESS = re.compile(r"visit|study|trial|at|the|initial|screening|enroll?ment|randomi[sz]ation|and|or|[vt]")
DERIVED = (
    r"post ?(baseline|bl)|last|min(imum)?|max(imum)?|worst|best|lowest|highest|mean|average|median|overall"
    r"|any|change|end ?point|[lbw]ocf|lov"
)
NOT_AT_BASELINE = re.compile(rf"\b({DERIVED}|unscheduled|repeat|retest|follow ?up|post|after|plus|to)\b")
# Names of visits that have no one time, or none on the others' scale, and why.
KINDS = {
    rf"(?!.*\d min\b).*\b({DERIVED})\b": "a value derived from other visits, which would count twice",
    r".*\b(unscheduled|unsch|uns|unplanned|extra|ad hoc|retest)\b": "a visit outside the schedule",
    r".*\b(end of|eot|eos|et|early (term\w*|exit)|termination|discontinu\w*|withdraw\w*|final)\b": (
        "a visit whose time may differ from one subject to the next"
    ),
}
CYCLE_AND_DAY = re.compile(r".*(?<![a-z])c(ycle)?\W*\d+[\W_]*d(ay)?\W*\d+")
# In "2 weeks before", a larger number is an earlier time.
COUNTS_BACK = re.compile(r"(?:^| )# (?:[a-z]+ )?(before|prior|ago|earlier|pre|predose|preop)\b")


def is_baseline(name: str, pattern: str) -> bool:
    """Whether a folded name with no number is the baseline itself, among visits with this pattern."""
    before, found, after = re.sub(r"[\W_]+", " ", name).replace("base line", "baseline").partition("baseline")
    if not found or re.search(r"\d", name):
        return False
    shared = re.findall(r"[^\W_]+", pattern)
    is_other = [word for word in before.split() if not HARMLESS.fullmatch(word)]
    is_other = [word for word in is_other if word not in shared and word.removesuffix("s") not in shared]
    # "Week 2 post baseline" shares its words with "Post-baseline".
    is_after = re.search(r"\b(post|pre|after|before|since|from) ?$", before) and "baseline" in shared
    is_qualified = any(match[0] not in shared for match in NOT_AT_BASELINE.finditer(after))
    return not (is_other or is_after or is_qualified)


def what_it_is(name: str) -> str | None:
    """Why a folded name has no time, if it is of a usual kind."""
    words = re.sub(r"[\W_]+", " ", name)
    return next((what for spelling, what in KINDS.items() if re.match(spelling, words)), None)
