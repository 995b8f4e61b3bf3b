"""Labels that stand for no answer, and so have no place on a scale: "Don't know", "Keine Angabe".

Wordings are matched without letter case, accents or apostrophes.
"""

import re
import unicodedata
from collections.abc import Sequence

from lfpt.data.parsing.labels import CODED_LABEL, COUNTED, Label, key_of

MARKS = re.compile(r"[-.?*_]+|\.[a-z]|#.*[!?]")
# By language, the wordings that are never a level.
NEVER_LEVELS = {
    "English": (
        r"na|n a|nan|nap|iap|niu|null|dk|dk ?(na|rf|ref)|unk|unknown|not known|no idea"
        r"|((i|we|respondent) )?(really )?(do|does|did) ?(nt|not) (know|remember|recall)"
        r"( (the answer|yet|enough.*))?"
        r"|(i )?(cant|cannot|can not|could ?nt|could not|unable to) (answer|respond|remember|recall|choose"
        r"|judge|assess|rate|be (assessed|evaluated|determined))"
        r"|(i |id )?(would )?(prefers?|preferred|rather|choose|chose) (not( to)?|to not) "
        r"(say|answer|respond|disclose|state|tell)( .*)?"
        r"|(i )?(do|does|did) ?(nt|not) (want|wish) to (say|answer|respond|disclose)( .*)?"
        r"|((i|participant|patient|subject|respondent) )?(refused?|declined?) to "
        r"(say|answer|respond|disclose|state)( .*)?"
        r"|((participant|patient|subject|respondent) )?(refused|refusal)|skip|skipped( .*)?"
        r"|(item|question|valid|legitimate|logical) (skip|skipped)"
        r"|((system|user|data|value) )?missing( (data|value|values|by design))?|sysmis|blank|left blank"
        r"|no (answer|reply|data|information|comment)( (given|provided))?|unanswered|item non ?response"
        r"|((item|question|schedule) )?(not applicable|inapplicable|non applicable)( to .*)?"
        r"|(did ?nt|did not) (answer|respond)|not in universe|unevaluable|lost to follow ?up"
        r"|(interview|survey) (terminated|ended|broken off)|break ?off"
        r"|not (answered|available|asked|ascertained|assessed|assessable|evaluable|evaluated|recorded"
        r"|reported|stated|specified|collected|administered|provided|shown|displayed)"
    ),
    "German": (
        r"(ich )?weiss (ich |es )?nicht|k ?a|w n|keine (angaben?|antwort|ahnung)|ohne angabe|unbekannt"
        r"|(angabe |antwort |aussage )?verweigert|fehlend|fehlt|entfallt"
        r"|nicht (anwendbar|beantwortet|erhoben|beurteilbar|bekannt)"
        r"|(ich )?(mochte|will) (ich )?(nicht (be)?antworten|nicht sagen|keine angabe machen)"
        r"|(das )?kann ich nicht (beurteilen|beantworten)"
    ),
    "French": (
        r"(je )?(ne )?(sais|sait) pas|nsp|nspp|ne se prononce pas|(sans|pas de|non) reponse"
        r"|refus( de repondre)?|sans objet|non (applicable|concernee?|renseignee?)"
        r"|ne sapplique pas|inconnue?|manquante?"
        r"|(je )?(prefere ne pas|ne (souhaite|veux|veut) pas) (repondre|le dire)"
    ),
    "Spanish": (
        r"no (lo )?(se|sabe)|no (sabe no )?(contesta|responde)|ns|ns nc|nc|sin (respuesta|datos?)"
        r"|no (aplica|aplicable|procede|corresponde)|desconocid[oa]"
        r"|prefier[oe] no (contestar|responder|decirlo|decir)"
    ),
    "Italian": (
        r"non (lo )?(so|sa|saprei)|non (risponde|applicabile|pertinente)|nessuna risposta|sconosciut[oa]"
        r"|mancante|rifiut[oa]|preferi(sco|sce|rei) non (rispondere|dirlo)"
    ),
    "Portuguese": (
        r"nao (sei|sabe|responde|respondeu|aplicavel)|sem resposta|desconhecid[oa]|recus(a|ou)"
        r"|prefiro nao (responder|dizer)"
    ),
    "Dutch": (
        r"(ik )?weet (ik |het )?niet|geen (antwoord|idee)|nvt|n v t|onbekend|geweigerd"
        r"|(dat )?(wil (ik )?(liever )?niet (zeggen|antwoorden)|zeg ik liever niet)"
    ),
    "Swedish, Danish and Norwegian": (
        r"(jag |jeg )?ve[td] (ej|inte|ikke|ikkje)|(ej|inte) tillamplig?t|ej svar|(inget|intet|ikke) svar"
        r"|ubesvar(t|et)|uoplyst|okant|ukendt|ukjent"
        r"|(vill|vil|[oø]nsker) (ej|inte|ikke) (a |at )?(svara|svare|uppge|oppgi)"
    ),
    "Finnish": r"en (tieda|halua (vastata|sanoa))|ei (vastausta|tietoa|koske minua)",
    "Polish, Czech and Slovak": (
        r"nie (wiem|dotyczy)|brak (odpowiedzi|danych)|odmowa( odpowiedzi)?|nevim|neviem|bez odpoved[ie]"
        r"|netyka se|nechci odpovidat"
    ),
    "Hungarian, Romanian, Croatian and Turkish": (
        r"nem (tudom|tudja|valaszol)|nincs valasz|nu (stiu|stie|raspund|raspunde)|ne (znam|vem)|bez odgovora"
        r"|bilmiyorum|cevap yok"
    ),
    "Greek, Russian and Ukrainian": (
        r"δεν (ξερω|γνωριζω|απαντω)|не знаю|нет ответа|отказ( от ответа)?|не применимо"
    ),
}
# These may be the middle of a scale, or the end of one such as "Not sure", "Fairly sure", "Very sure".
MAYBE_LEVELS = (
    r"(i am |im )?(not sure|unsure|uncertain|undecided)|no opinion|(i have )?no (view|opinion)"
    r"|(i )?(cant|cannot|can not|hard to|difficult to) (say|tell|decide)|non? ?response|declined?|not done"
    r"|not relevant|((this|it) )?(does|did) ?(nt|not) apply( to .*)?"
    r"|trifft nicht zu|nicht zutreffend|unsicher|keine meinung|kann ich nicht sagen|sans (avis|opinion)"
    r"|sin opinion|(no|nao) se aplica|geen mening|niet van toepassing|ingen (asikt|uppfattning|mening)"
    r"|ikke (relevant|aktuelt)|ej (relevant|aktuellt)|en osaa sanoa|eos|trudno powiedziec|nie mam zdania"
    r"|затрудняюсь ответить"
)
NEVER, MAYBE = re.compile("|".join(NEVER_LEVELS.values())), re.compile(MAYBE_LEVELS)
# What such an end shares with the rest of its scale.
SCALE_WORDS = (
    r"\b(un)?sure",
    "certain",
    "decided",
    "respon|partial|complete",
    "declin|improv",
    "done",
    "relevant",
    "appl(y|ies|ied)",
    "trifft",
    "zutreffend",
    "sicher",
    "aplica",
    "toepassing",
)
LONGEST = 200


def non_answers(labels: Sequence[Label], is_ordered: bool) -> list[bool]:
    """Which labels stand for no answer. Labels that are in order can show that "Not sure" is their middle."""
    never = [_is_never_level(label) for label in labels]
    maybe = [any(map(MAYBE.fullmatch, _wordings(_uncoded(label)))) for label in labels]
    levels = [place for place in range(len(labels)) if not (never[place] or maybe[place])]
    scale = " ".join(_plain(_uncoded(labels[place])) for place in levels)

    def is_level(place: int) -> bool:
        own = _plain(_uncoded(labels[place]))
        is_inside = is_ordered and bool(levels) and levels[0] < place < levels[-1]
        return is_inside or any(re.search(word, own) and re.search(word, scale) for word in SCALE_WORDS)

    return [never[place] or (maybe[place] and not is_level(place)) for place in range(len(labels))]


def _is_never_level(label: Label) -> bool:
    """Whether a label means no answer, whatever the other labels are."""
    text = _uncoded(label)
    return bool(MARKS.fullmatch(text)) or any(map(NEVER.fullmatch, _wordings(text)))


def _uncoded(label: Label) -> str:
    """Folded text, without the 9 of "9 - Refused"."""
    text = str(key_of(label))[:LONGEST]
    coded = CODED_LABEL.fullmatch(text) or COUNTED.fullmatch(text)
    return coded[2] if coded else text


def _wordings(text: str) -> list[str]:
    """A label, and its first part: "Don't know/refused" is no answer, and "Never/not applicable" is one."""
    outside = re.sub(r"[(\[][^()\[\]]*[)\]]", " ", text).strip() or text
    outside = re.sub(r"\bn ?/ ?a\b", "na", outside)
    first = re.split(r"[/,;:]| - | (?:or|oder|ou|of|o|eller) ", outside)[0]
    return [_plain(outside), _plain(first)]


def _plain(text: str) -> str:
    text = re.sub("['`\xb4\u2018]", "", text)
    letters = "".join(char for char in unicodedata.normalize("NFD", text) if not unicodedata.combining(char))
    return " ".join(re.findall(r"[^\W_]+", letters))
