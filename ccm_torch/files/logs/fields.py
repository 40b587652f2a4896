"""The names under which loggers write the fields of a report."""

from collections.abc import Collection

PMI_PARTS = ("i11", "i12", "i13", "i2")
CQI_FIELDS = ("cqi", "cqidb", "cqiindex")
# In lower case and without punctuation. Those after the bar count only if none before it is there.
_NAMES = {
    "trial": "trial user ue trialid userid ueid | ueindex ueidx",
    "rnti": "rnti crnti | uernti",
    "round": "round t rounds |",
    "slot": "slot slotindex slotnumber | nslot slotrx slotidx sfnslot frameslot",
    "frame": "frame sfn | nframe framenumber frameidx",
    "ri": "ri rank rankindicator | dlri wbri rankindex layers nlayers numlayers noflayers",
    "pmi": "pmi pmiindex |",
    "x1": "pmix1 | x1",
    "i1": "i1 |",
    "i11": "i11 pmii11 |",
    "i12": "i12 pmii12 |",
    "i13": "i13 pmii13 |",
    "i2": "i2 pmii2 | pmix2 x2",
    "cqi": "cqi cqilinear cqilin |",
    "cqiindex": "cqiindex cqiidx widebandcqi wbcqi | wbcqi1tb firsttbwidebandcqi dlcqi",
    "cqidb": "cqidb cqiindb |",
    "subbandcqi": "subbandcqi sbcqi cqioffset subbandcqioffset differentialcqi |",
}
SPELLINGS = " ".join(_NAMES.values()).replace("|", "").split()
_FROM_ZERO = {f"{p}i1{k}": f"{p}i1{k + 1}" for p in ("", "pmi") for k in range(3)}


def field_places(names: list[str]) -> dict[str, list[int]]:
    """Where each field stands among `names`, by its usual spelling first."""
    if {"i10", "pmii10"} & set(names):  # a C array's i1[0], i1[1] and i1[2]
        names = [_FROM_ZERO.get(name, name) for name in names]
    places = {}
    for field, spellings in _NAMES.items():
        for tier in reversed(spellings.split("|")):
            if found := [k for one in tier.split() for k, name in enumerate(names) if name == one]:
                places[field] = found
    return places


def is_report(names: list[str]) -> bool:
    found = field_places(names).keys()
    return bool(found & {"pmi", "i11", "i2"} and found & set(CQI_FIELDS))


def pmi_fields(found: Collection[str]) -> list[str]:
    """The single index, or else its parts, or else the packed x1 with i2."""
    parts = ("x1", "i2") if "x1" in found and "i11" not in found else PMI_PARTS
    return ["pmi"] if "pmi" in found else [part for part in parts if part in found]


def cqi_field(found: Collection[str], indexed: bool) -> str:
    """With a CQI table, indices go before gains."""
    return next(field for field in ("cqiindex",) * indexed + CQI_FIELDS if field in found)
