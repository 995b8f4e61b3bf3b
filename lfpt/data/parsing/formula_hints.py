"""What to write in place of the habits that a formula brings from R, Stata and algebra."""

import re

FUNCTIONS = {
    r"(?:as[._])?(?:factor|ordered|character|category)|categorical|strata|fct": "For a factor, write C({0}).",
    "relevel|fct_relevel": 'For another reference level, write C({0}, Treatment("usual")).',
    r"as[._](?:numeric|integer|double)|float|int": "A column of numbers is a number already: write {0}.",
    "s|te|ti|t2|gp|lo|ns|rcs|pspline|bspline|spline": (
        "The curve over time is smooth already, so time needs no term, and varying= gives a covariate a "
        "curve of its own. For a spline of a covariate, write bs({1}, df=4) or cr({1}, df=4)."
    ),
    "ifelse|if_else|cut|np.where": "A comparison gives a factor of two levels, as in I(age > 65).",
    "interaction": "For an interaction, write a:b, or a * b with the main effects.",
    "ln": "For the natural logarithm, write log({0}).",
    "abs": "Write np.abs({0}).",
    "log1p": "Write np.log1p({0}).",
    "mean|sd|std|np.mean|np.std": "To centre or to standardise, write center({0}) or scale({0}).",
    "offset": "There are no offsets: give {0} as a covariate.",
}
# Text in quotes or backticks is the user's own.
QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


def hints(text: str) -> str:
    """Advice on a formula or a part of one that was refused: sentences, each after a space, or nothing."""
    bare, found = QUOTED.sub("x", text), []
    if "~" in bare:
        found.append('Give the right side alone, as in "age + sex": response= names the response.')
    if re.search(r"(?<![\w)])\([^()|]*\|", bare.replace(" (", "+(")) or re.search(r"\b[01] ?\|", bare):
        crossed = re.search(r"(?<!\w)(?!time\b)([^\W\d]\w*) ?[*:] ?time\b|\btime ?[*:] ?([^\W\d]\w*)", bare)
        name = (crossed[1] or crossed[2]) if crossed else "arm"
        found.append(
            "Leave out random effects such as (1|subject): each subject has a curve of their own already. "
            f'For an effect that changes with time, give varying="{name}".'
        )
    for name, argument in dict.fromkeys(re.findall(r"(?<![\w.])([\w.]+)\( ?(`[^`]*`|[\w.]*)", text)):
        for spelling, hint in FUNCTIONS.items():
            if re.fullmatch(spelling, name.lower()):
                found.append(hint.format(argument or "x", "age" if argument in ("", "time") else argument))
    if re.search(r"\w\([^()]*(\([^()]*\)[^()]*)?\^", bare):
        found.append("Inside a function a power is written with **, as in I(age**2).")
    if re.search(r"= ?(TRUE|FALSE|T|F)\b", bare):
        found.append("Write True and False as in Python.")
    if re.search(r"\bc\(", bare):
        found.append("Write a list in square brackets, as in knots=[40, 60], and a factor as C(site).")
    if "#" in bare:
        found.append("For an interaction, write a:b, or a * b with the main effects.")
    return "".join(f" {hint}" for hint in dict.fromkeys(found))


def syntax_hint(text: str) -> str:
    """Advice on a formula that cannot be parsed, and shows none of those habits."""
    bare = QUOTED.sub("x", text)
    if "," in bare and "(" not in bare:
        return " Put + between the terms."
    if re.search(r"[<>=]|[-+*/^] ?[\d.]|\d ?[*/]", bare):
        return " Arithmetic and comparisons go inside I(), as in I(age / 10) or I(age > 65)."
    return " Put `backticks` round a name with spaces."
