"""The columns of a term sheet, and the names of notes. Only the trades that have such a term read its column."""

import re

from odhaq_jax.files.books.headings import words

_CALL = r"(autocall(able)?|call|early redemption|automatic (early )?redemption|ac|kick ?out|knock ?out|ko|express)"
_BASIS = r"(p ?a|annual(i[sz]ed)?|yearly|periodic|per (annum|year|period|observation|month|quarter))"
_COUPON = r"(coupons?|cpn|contingent interest)"
_UNIT = r"( (%|pct|percent|in|as|of|the|initial( level| price| value| fixing)?|notional|nominal))*"
_HEADINGS = {
    "shape": r"(basket|underlying|performance) type",
    "trigger": rf"(?!call$){_CALL}( trigger| barrier| threshold)?( levels?)?|triggers?( levels?)?",
    "step": rf"({_CALL} )?(trigger )?step ?down( per (period|observation))?",
    "lowest trigger": r"(step ?down|trigger|autocall) floor|(min(imum)?|lowest) (autocall )?trigger",
    "lock-out": r"(lock ?out|lock ?up|non ?call|no call|ncp?)( in)?( periods?| observations| months| years)*",
    "first call": rf"first {_CALL}( observation)?( date)?|autocall(able)? (from|start( date)?)",
    "first date": r"first (coupon )?(observation|obs)( date)?",
    "dates": r"(coupon )?(observation|obs|valuation|determination|review) (dates|schedule)|coupon (dates|schedule)",
    "call dates": rf"{_CALL}( observation| valuation)? (dates|schedule)",
    "period": r"(coupon )?(observation |obs |payment )?freq(uency)?",
    "call period": rf"{_CALL}( observation)? freq(uency)?",
    "final date": r"final (valuation|fixing|observation|determination)( date)?",
    "payment dates": r"(coupon )?payment dates",
    "settlement": r"(final )?redemption date|final (payment|settlement) date",
    "lag": r"((payment|settlement|pay) (lag|delay|offset|days)|lag)( in)?( business)?( days| bd)?",
    "memory": r"(coupon )?(mem(ory)?|cumulative)( coupons?| feature| effect)?",
    "coupon": rf"({_BASIS} )?((contingent|conditional|fixed|guaranteed) )?{_COUPON}( rate)?{_UNIT}( {_BASIS})?",
    "coupon kind": rf"{_COUPON} (basis|type|unit)",
    "coupon barrier": rf"((contingent|conditional) )?({_COUPON}|interest) (barrier|trigger|threshold)( levels?)?",
    "day count": r"day ?count( convention| basis| fraction)?|dcc",
    "knock-in": r"(downside threshold|(protection|capital|final|downside) barrier)( level)?",
    "protection": r"(capital|principal) (protection|protected|guaranteed?)",
    "called": r"(auto)?called( on| date)?|redeemed",
    "owed": rf"(owed|missed|unpaid) {_COUPON}|({_COUPON} )?owed|{_COUPON} missed",
    "due": rf"{_COUPON} due",
    "paid": rf"{_COUPON} paid|paid {_COUPON}",
    "payment calendar": r"(payment|settlement) calendars?",
    "calendar": r"((holiday|exchange|trading|observation) )?calendars?|exchanges?|holidays"
    r"|business (days?|cent(re|er)s?)",
    "convention": r"((business day|roll|date) )?(convention|adjustment)|bdc|roll",
    "touched": r"(barrier|knock ?(in|out)|k[io]) (hit|touched|breached|event)|knocked( in| out)?|touched|breached",
    "other term": r"step|(one|lucky) star( level)?|guaranteed (periods|observations)|lizard( level)?",
    "rebate": r"((cash|ko|knock ?out|barrier) )?rebate( amount)?",
    "exercise dates": r"((bermudan|early) )?exercise (dates|schedule)",
    "exercise period": r"((bermudan|early) )?exercise freq(uency)?",
}
_PATTERNS = {field: re.compile(rf"(?:{pattern}){_UNIT}") for field, pattern in _HEADINGS.items()}

BARRIER_FIELDS = frozenset({"touched", "rebate", "calendar", "convention"})
BERMUDAN_FIELDS = frozenset({"exercise dates", "exercise period", "calendar", "convention"})
NOTE_FIELDS = frozenset(_HEADINGS) - {"rebate", "exercise dates", "exercise period"}

DATE_FIELDS = frozenset(
    {"first call", "first date", "dates", "call dates", "final date", "payment dates", "settlement", "exercise dates"}
)
TEXT_FIELDS = frozenset(
    {"period", "call period", "exercise period", "calendar", "payment calendar", "convention", "day count"}
    | {"lag", "lock-out", "shape", "touched", "called"}
)
# In these columns a zero or a "No" states something. In any other, it is the same as an empty cell.
FACT_FIELDS = frozenset({"coupon barrier", "memory", "lag", "touched", "called", "owed", "due", "paid"})

# What a word in a note's name says. Each of the first four makes the row a note.
_NAMES = {
    "callable": r"auto ?call(able|s)?|kick ?out",
    "phoenix": r"phoenix|contingent (income|coupon|yield|interest)",
    "on call": r"athena|express",
    "convertible": r"reverse convertible|(m?b)?rc|fcn|fixed coupon",
    "memory": r"(with |w )?memory( coupons?)?",
    "step": r"step ?down",
    "barrier": r"(with )?(barrier|knock ?in|ki)",
    "worst-of": r"worst( of| performing)?|worstof|wof?|least performing",
    "best-of": r"best( of)?|bestof|bo",
    "basket": r"basket",
    "quanto": r"quanto",
    "long": r"long|buy",
    "short": r"short|sell",
    "": r"notes?|certificates?|securit(y|ies)|structured|product|equity|linked|multi|single|stock|index|yield|on",
}
_NAME = re.compile("|".join(rf"(?P<_{at}>(?:{pattern})\b)" for at, pattern in enumerate(_NAMES.values())))
_KINDS = frozenset(list(_NAMES)[:4])


def sheet_field(column_name: str) -> str | None:
    name = " ".join(words(column_name)).replace("auto call", "autocall")
    return next((field for field, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None)


def name_features(text: str) -> frozenset[str] | None:
    """What each word of a name says, or None if one of them is not a word for a note."""
    name, features, start = " ".join(words(text)), set(), 0
    if text.startswith(("-", "\u2212")):  # A minus sign may mean a short position, or be a mere dash.
        return None
    while start < len(name):
        if not (match := _NAME.match(name, start)):
            return None
        features.add(list(_NAMES)[int(str(match.lastgroup)[1:])])
        features |= {"barrier"} if match[0].endswith("brc") else set()
        start = match.end() + 1
    return frozenset(features - {""})


def is_note(text: str) -> bool:
    return not _KINDS.isdisjoint(name_features(text) or ())
