"""What the name of a visit says of it, besides any number."""

import re

UNIT = re.compile(r"(?<![a-z])(hour|day|wk|week|month|year)(?![a-z])")
DERIVED = (
    r"post ?(baseline|bl)|last|min(imum)?|max(imum)?|worst|best|lowest|highest|mean|average|median|overall"
    r"|any|change|end ?point|[lbw]ocf|lov"
)
NOT_AT_BASELINE = re.compile(rf"\b({DERIVED}|unscheduled|repeat|retest|follow ?up|post|after|nach|plus|to)\b")
RELATIVE = re.compile(r"\b(post|pre|after|before|since|from|vs|versus|non|not|vor|nach|apres|avant) ?$")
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
COUNTS_BACK = re.compile(
    r"(^| )# (sec|min|minute|h|hr|hour|d|day|w|wk|week|mo|month|yr|year) (before|prior|ago|earlier|pre\w*)\b"
)


def is_baseline(name: str, pattern: str) -> bool:
    """Whether a folded name with no number is the baseline itself, among visits with this pattern."""
    before, found, after = re.sub(r"[\W_]+", " ", name).replace("base line", "baseline").partition("baseline")
    if not found or re.search(r"\d", name):
        return False
    shared = re.findall(r"[^\W_]+", pattern)
    # "Week 2 post baseline" shares its words with "Post-baseline", which is no nearer to being the baseline.
    is_relative = RELATIVE.search(before) and ("baseline" in shared or before.split()[-1] not in shared)
    qualifiers = [match[0] for match in NOT_AT_BASELINE.finditer(f"{before} {after}")]
    return not is_relative and all(word in pattern for word in qualifiers)


def what_it_is(name: str) -> str | None:
    """Why a folded name has no time, if it is of a usual kind."""
    words = re.sub(r"[\W_]+", " ", name)
    return next((what for spelling, what in KINDS.items() if re.match(spelling, words)), None)
